"""Scoring a stored model on the sites' rows."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from fedspn.base.errors import InputError
from fedspn.base.trust.roster import Roster
from fedspn.base.validation.question import Question, options_of_request
from fedspn.base.wire.options import option_text, sent_options
from fedspn.v1 import job_pb2 as pb
from services.jobs.kind import JobKind
from services.jobs.openings import SUM_BOUNDS, Audience, Opening, Protection
from services.jobs.steps import CHECK, Step
from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.learning.options import Options
from spn.options.validate import ValidateOptions
from spn.validation.design import BATCH_ROWS
from spn.validation.opened import ROUNDED

BATCHES = Opening(
    "batches",
    f"how many batches of {BATCH_ROWS} rows the scored rows of all sites together fill",
    Audience.PARTIES,
    Protection.ROUNDING,
    f"which gives their total to within {BATCH_ROWS}, and nothing of how it divides between sites",
)
"""Operators get it too, with the result. It follows from the rounded total, which they also get."""
FIGURES = "validation figures"
"""The name under which all other results are opened together."""
_FOUR_FIGURES = "the AUC, Brier score, calibration slope and intercept, with their standard errors"


class ModelValidation(JobKind):
    wire_kinds = (pb.JOB_KIND_VALIDATE,)
    name, action, product = "validate", "validate", "validation"
    takes_model = True
    can_add_noise = False

    @cached_property
    def options(self) -> Options:
        """It has none of those of training."""
        return Options()

    @property
    def given_options(self) -> dict[str, Any]:
        return sent_options(self.request.options)

    @cached_property
    def _own_options(self) -> ValidateOptions:
        return options_of_request(self.request)

    def _results(self) -> Iterator[Opening]:
        whose, protection = "all sites' patients together", Protection.ROUNDING
        if self.request.by:
            whose += f", and of those with each value of {self.request.by[:80]!r}"
        figures = (
            f"each to at most half its standard error, and withheld for fewer than "
            f"{ROUNDED.fewest_rows} patients or {ROUNDED.fewest_of_each} with either outcome"
        )
        counts = f"counts withheld up to {WITHHELD_UP_TO}, else to the nearest {ROUNDED_TO}"
        if self._own_options.exact:
            protection, figures, counts = Protection.NONE, "unrounded", "exactly"
        tables = (
            f"of {whose}: how many have the event and how many do not, in all, in up to ten groups "
            "by predicted risk and above each threshold of a decision curve; each group's mean "
            "risk; and how many patients in all have no outcome"
        )
        audience = Audience.OPERATORS
        four, when = _FOUR_FIGURES, "for a survival model, in place of those counts, at one time"
        if at := self._own_options.at:
            when = f"at the times {option_text(at)}" if len(at) > 1 else f"at the time {at[0]:g}"
            four = f"{four}, {when}"
        yield Opening(FIGURES, f"of {whose}: {four}", audience, protection, figures)
        if not at:
            yield Opening(FIGURES, tables, audience, protection, counts)
        over_time = (
            f"{when}, of {whose}, in all and in up to ten groups by predicted risk: how many there "
            "are, how many have had the event, and how many were followed that long without it; "
            "their mean risk; and their observed risk, with its standard error. Also how many "
            "patients in all have no usable follow-up"
        )
        yield Opening(FIGURES, over_time, audience, protection, counts)
        index = "for a survival model, of all sites' patients together: the C-index and its error"
        yield Opening(FIGURES, index, audience, protection, figures)
        if self._own_options.by_site:
            own = f"of each site's own patients, under its name: {four}, and no counts"
            yield Opening(FIGURES, own, audience, protection, figures)

    def _declare_steps(self) -> list[Step]:
        return [
            CHECK,
            Step(pb.STAGE_SCORE, (pb.STAGE_CHECK,), parts=2, opens=(BATCHES, SUM_BOUNDS)),
            Step(pb.STAGE_REPORT, (pb.STAGE_SCORE,), sites=False, opens=tuple(self._results())),
        ]

    def spec_objections(self, spec: pb.JobSpec, roster: Roster) -> Iterator[str]:
        try:
            Question.of(self.request, spec.source, spec.schema_json).check_sites(spec.cast.sites)
        except InputError as error:
            yield str(error)

    def required_columns(self, spec: pb.JobSpec) -> list[str]:
        target = self.request.options.target or spec.source.options.outcome
        return [name for name in (target, self.request.by) if name]

    def subject(self, version: int) -> str:
        return f"a validation of {self.request.model}@{version}"

    def title(self, version: int) -> str:
        title = f"Validate {self.request.model}@{version} on the sites' patients"
        return f"{title}, with figures for each site" if self.request.options.by_site else title
