"""Counting the values of every column over all sites, for a Table 1."""

from fedspn.base.wire.manifests import check_epsilon, checked_table
from fedspn.v1 import job_pb2 as pb
from services.jobs.kind import JobKind
from services.jobs.openings import SUM_BOUNDS, Audience, Opening, Protection, noise_precision
from services.jobs.steps import CHECK, Step
from spn.disclosure import rounding
from spn.schema import Schema


class Tabulation(JobKind):
    wire_kinds = (pb.JOB_KIND_TABULATE,)
    name, action, product = "tabulate", "tabulate", "table"

    def _counts(self) -> Opening:
        value = "how many of all sites' patients have each value of each column"
        if self.request.by:
            value += f", for each value of {self.request.by[:80]!r}"
        if epsilon := self.options.epsilon:
            noise = noise_precision(epsilon, self.options.privacy_delta)
            return Opening("noisy sum", value, Audience.OPERATORS, Protection.NOISE, noise)
        how = f"withheld up to {rounding.WITHHELD_UP_TO}, else to the nearest {rounding.ROUNDED_TO}"
        return Opening("rounded counts", value, Audience.OPERATORS, Protection.ROUNDING, how)

    def _declare_steps(self) -> list[Step]:
        if self.options.model_fields_set - {"epsilon", "delta", "where", "columns"}:
            raise self.mismatch()
        opens = self._counts(), SUM_BOUNDS
        return [CHECK, Step(pb.STAGE_COUNT, (pb.STAGE_CHECK,), parts=2, opens=opens)]

    def check_schema(self, schema: Schema, sites: int) -> None:
        check_epsilon(self.options)
        checked_table(schema, self.request.by)

    def title(self, version: int) -> str:
        return "Count patients for a Table 1"

    @property
    def needs_checks(self) -> bool:
        return bool(self.options.epsilon) or self.selects
