"""A Table 1: pooled counts of every column's values, summaries, the flow, and survival curves."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from fedspn.base.curves.request import checked_life_table
from fedspn.base.table1.wire import checked_summaries
from fedspn.base.wire.manifests import check_epsilon, checked_table
from fedspn.base.wire.options import read_options, sent_options
from fedspn.v1 import job_pb2 as pb
from services.jobs.kind import JobKind
from services.jobs.openings import SUM_BOUNDS, Audience, Opening, Protection, noise_precision
from services.jobs.steps import CHECK, Step
from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.learning.options import Options
from spn.options.tabulate import TabulateOptions
from spn.schema import Schema


class Tabulation(JobKind):
    wire_kinds = (pb.JOB_KIND_TABULATE,)
    name, action, product = "tabulate", "tabulate", "table"

    @cached_property
    def _asked(self) -> TabulateOptions:
        return read_options(TabulateOptions, self.request.options)

    @cached_property
    def options(self) -> Options:
        """Of the options of training, a table has only those of its noise."""
        return Options(epsilon=self._asked.epsilon, delta=self._asked.delta)

    @property
    def given_options(self) -> dict[str, Any]:
        return sent_options(self.request.options)

    @property
    def number_columns(self) -> list[str]:
        return list(self.request.options.summary)

    def required_columns(self, spec: pb.JobSpec) -> list[str]:
        asked = self._asked
        return [name for name in (asked.outcome, self.request.by) if name and asked.time]

    @property
    def _by(self) -> str:
        return f", for each value of {self.request.by[:80]!r}" if self.request.by else ""

    def _figures(self, name: str, value: str, rounding: str, exactly: str = "exactly") -> Opening:
        if self._asked.exact:
            return Opening(name, value, Audience.PARTIES_AND_OPERATORS, Protection.NONE, exactly)
        return Opening(name, value, Audience.PARTIES_AND_OPERATORS, Protection.ROUNDING, rounding)

    def _counts(self, value: str, audience: Audience) -> Opening:
        if epsilon := self._asked.epsilon:
            noise = noise_precision(epsilon, self._asked.privacy_delta)
            return Opening("noisy sum", value, audience, Protection.NOISE, noise)
        if self._asked.exact:
            return Opening("exact counts", value, audience, Protection.NONE, "exactly, however few")
        how = f"withheld up to {WITHHELD_UP_TO}, else to the nearest {ROUNDED_TO}"
        return Opening("rounded counts", value, audience, Protection.ROUNDING, how)

    def _summaries_and_flow(self) -> Iterator[Opening]:
        if self._asked.where and not self._asked.epsilon:
            flow = "how many patients all sites have, and how many are left after each condition"
            yield self._counts(flow, Audience.OPERATORS)
        if not self._asked.summary:
            return
        numbers = ", ".join(repr(name[:80]) for name in self._asked.summary)
        numbers += f" over all sites{self._by} and overall" if self._by else " over all sites"
        yield self._counts(
            f"how many patients have a number, and how many a censored cell, in {numbers}",
            Audience.PARTIES_AND_OPERATORS,
        )
        yield self._figures(
            "quartiles",
            f"the median and quartiles of {numbers}",
            f"withheld unless more than {WITHHELD_UP_TO} patients lie on each side, and rounded "
            "more coarsely for fewer patients",
            "exactly, with the patients' own numbers on either side of each",
        )
        yield self._figures(
            "means",
            f"the mean and standard deviation of {numbers}",
            f"withheld for up to {WITHHELD_UP_TO} patients, and for n patients rounded to at "
            f"least {ROUNDED_TO}/n standard deviations",
        )
        yield Opening(
            "magnitudes",
            "the size of any such number that lies thousands of bins' widths from the rest",
            Audience.PARTIES_AND_OPERATORS,
            Protection.ROUNDING,
            "to within a factor of 100",
        )

    def _life_table(self) -> Iterator[Opening]:
        if not self._asked.time:
            return
        where = f"over all sites{self._by}, and for each interval of {self._asked.time[:80]!r}"
        events = f"how many have had each event of {(self._asked.outcome or '')[:80]!r}"
        others = "are at risk at its edges, their time at risk in whole intervals"
        if self._asked.epsilon:
            others = "enter or are censored in it, their time at risk"
        value = f"{where}: how many patients {others}, and {events}"
        yield self._counts(value, Audience.OPERATORS)

    def _declare_steps(self) -> list[Step]:
        values = f"how many of all sites' patients have each value of each column{self._by}"
        counts = self._counts(values, Audience.OPERATORS), *self._life_table(), SUM_BOUNDS
        steps = [CHECK, Step(pb.STAGE_COUNT, (pb.STAGE_CHECK,), parts=2, opens=counts)]
        if more := list(self._summaries_and_flow()):
            opens = *more, SUM_BOUNDS
            steps.append(Step(pb.STAGE_SUMMARIZE, (pb.STAGE_COUNT,), parts=2, opens=opens))
        return steps

    def check_schema(self, schema: Schema, sites: int) -> None:
        check_epsilon(self._asked)
        checked_life_table(schema, self.request)
        checked_table(schema, self.request.by)
        checked_summaries(schema, self.request)

    def title(self, version: int) -> str:
        if self.request.options.time:
            return "Count patients for survival curves and a Table 1"
        return "Count patients for a Table 1"

    @property
    def needs_checks(self) -> bool:
        options = self.request.options
        newer = options.epsilon, options.exact, options.summary, options.time
        return any(newer) or self.selects
