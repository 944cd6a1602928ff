"""What a kind of job declares. The coordinator, the parties and the approver's view all ask it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

from fedspn.base.errors import InputError
from fedspn.base.schemas.lookup import column_position
from fedspn.base.survival.request import refuse_dates
from fedspn.base.trust.roster import Roster
from fedspn.base.wire.manifests import check_model_name, check_terms, options_from
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest
from services.jobs.cohorts import with_floor
from services.jobs.openings import Opening, Protection, protections
from services.jobs.participants import Participants
from services.jobs.steps import Stage, Step
from spn.learning.options import Options
from spn.schema import Schema

MALFORMED = "the job is malformed"
CANCELLED = "it is over, as it was cancelled"
"""By this refusal, a coordinator learns of a cancellation that it could not write down."""


class JobKind:
    """One request, seen as a job of its kind. A subclass in `services/jobs/kinds/` is found there.

    It sets the class attributes, implements `_declare_steps`, and overrides what else differs.
    Creating one checks nothing, so that any stored job can be listed.
    """

    wire_kinds: ClassVar[tuple[pb.JobKind.ValueType, ...]]
    name: ClassVar[str]
    """In listings and metrics."""
    action: ClassVar[str]
    """In the audit log."""
    product: ClassVar[str]
    """What it makes, as a noun: "model", "table"."""
    reads_data: ClassVar[bool] = True
    """Whether the sites read their tables."""
    takes_model: ClassVar[bool] = False
    """Whether it starts from the stored version that the request names, which is `spec.source`.

    If it also reads data, it counts as a query: the model's own holders compute, with their own
    points, and the requester must be allowed to query the model.
    """
    writes_model: ClassVar[bool] = False
    """Whether it ends by storing shares."""
    can_add_noise: ClassVar[bool] = True
    """Whether it takes an epsilon. If not, a site that requires privacy refuses it."""

    def __init__(self, request: pb.JobRequest) -> None:
        self.request = request

    def _declare_steps(self) -> list[Step]:
        """Each after those that it needs. Raises InputError for a request of another kind."""
        raise NotImplementedError

    def check_schema(self, schema: Schema, sites: int) -> None:
        """Raises InputError if the job cannot be done on tables with this schema."""

    @property
    def named_columns(self) -> list[str]:
        """The columns that the job uses whether or not `columns` lists them."""
        options = self.request.options
        named = options.outcome, options.time, options.entry, self.request.by, *self.number_columns
        return [name for name in named if name]

    @property
    def number_columns(self) -> list[str]:
        """The columns of which a site's snapshot must hold the numbers as well as the codes."""
        return []

    def follow_up_columns(self, spec: pb.JobSpec) -> tuple[str, ...]:
        """The time and any entry: the request's, or those of the model that the job takes.

        A site's snapshot holds their numbers too, and no site of the job may withhold them.
        """
        options = spec.source.options if self.takes_model else self.request.options
        return tuple(name for name in (options.time, options.entry) if name)

    def required_columns(self, spec: pb.JobSpec) -> list[str]:
        """Those that no site of the job may withhold.

        Its rows would count for nothing, and the others' results would pass for pooled ones.
        """
        return []

    def job_schema(self, offered: Schema) -> Schema:
        """The columns of the sites' schema that the job uses. Raises InputError for others."""
        refuse_dates(offered, (self.request.options.time, self.request.options.entry))
        if not (listed := self.request.options.columns):
            return offered
        if dates := [name for name in listed if offered.date_column(name)]:
            raise InputError(f"{dates[0]!r} holds dates, which serve only in conditions")
        names = (*listed, *self.named_columns)
        return offered.narrowed(sorted({column_position(offered, n, "the schema") for n in names}))

    def check_model(self, model: Manifest) -> None:
        """Raises InputError if the job cannot be done on the stored model that it takes."""

    def spec_objections(self, spec: pb.JobSpec, roster: Roster) -> Iterator[str]:
        """Why a party must refuse what the coordinator has added to the request."""
        return iter(())

    def subject(self, version: int) -> str:
        """What the job makes, for logs."""
        return f"a {self.product}"

    def title(self, version: int) -> str:
        """What the job does, as an approver's heading."""
        return f"Make {self.subject(version)}"

    @property
    def given_options(self) -> dict[str, Any]:
        """Those that differ from their defaults, as JSON values."""
        return self.options.model_dump(mode="json", exclude_defaults=True)

    def shown_options(self, sites: int) -> dict[str, Any]:
        """For the approver: the options that were given, and the defaults that matter."""
        shown = self.given_options
        if self.options.epsilon:
            shown["delta"] = self.options.privacy_delta
        if self.request.by:
            shown["by"] = self.request.by
        return shown

    @property
    def needs_checks(self) -> bool:
        """Whether every party must run release 0.3 or later."""
        return True

    @property
    def sets_queriers(self) -> bool:
        """Whether the job decides who may query a model."""
        return False

    @property
    def makes_new_model(self) -> bool:
        return self.writes_model and not self.takes_model

    @cached_property
    def options(self) -> Options:
        return options_from(self.request.options)

    @cached_property
    def steps(self) -> dict[Stage, Step]:
        """Raises InputError if the request is not a valid one of this kind."""
        check_terms(self.request)
        if self.takes_model or self.writes_model:
            check_model_name(self.request.model)
        elif self.request.model:
            raise self.mismatch()
        if self.request.HasField("study") != (self.request.kind == pb.JOB_KIND_STUDY):
            raise self.mismatch()
        lists_versions = self.request.versions or self.request.restart
        if lists_versions and self.request.kind != pb.JOB_KIND_REFRESHES:
            raise self.mismatch()
        if self.request.queriers and not self.sets_queriers:
            raise self.mismatch()
        steps, options = self._declare_steps(), self.request.options
        if options.where and not options.epsilon:  # with noise, no row may make a job fail
            steps = with_floor(steps)
        return {step.stage: step for step in steps}

    @property
    def selects(self) -> bool:
        """Whether it narrows the rows or the columns that the sites give."""
        return bool(self.request.options.where or self.request.options.columns)

    @property
    def conditions(self) -> tuple[str, ...]:
        """Every condition that the sites apply to their rows."""
        return tuple(self.request.options.where)

    @property
    def reads_row_by_row(self) -> bool:
        """Whether a site reads its table so that no row has a say in how another is read."""
        return bool(self.request.options.epsilon)

    @property
    def openings(self) -> list[Opening]:
        return list(dict.fromkeys(each for step in self.steps.values() for each in step.opens))

    @property
    def is_differentially_private(self) -> bool:
        """Whether noise covers all that the job opens of patients, and the model that it makes."""
        return protections(self.openings) == {Protection.NOISE}

    def participants(self, spec: pb.JobSpec, roster: Roster) -> Participants:
        if not spec.HasField("cast"):  # as with release 0.1, every party gives and holds
            sites = roster.parties if self.reads_data else ()
            return Participants(sites, roster.parties, roster.threshold)
        numbered = spec.source.sharing.holders if self.takes_model and self.reads_data else ()
        cast = spec.cast
        return Participants(tuple(cast.sites), tuple(cast.holders), cast.threshold, tuple(numbered))

    @staticmethod
    def mismatch() -> InputError:
        return InputError("the job's kind does not match its options")
