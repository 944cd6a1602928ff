"""The options of `regress`."""

from typing import Annotated, Literal

from spn.options.common import (
    ColumnOptions,
    CompetingOptions,
    DataOptions,
    ExactOptions,
    PrivacyOptions,
)
from spn.options.declaration import Option


class RegressOptions(PrivacyOptions, ExactOptions, DataOptions, ColumnOptions, CompetingOptions):
    """Which adjusted effects to estimate. An epsilon is taken only to be refused with a reason."""

    measure: Annotated[
        Literal["odds-ratio", "risk-ratio", "risk-difference", "mean-difference", "hazard-ratio"],
        Option(
            "Measure",
            "How each effect is expressed. A mean difference is for an outcome that is a number. "
            "With a time, it is a hazard ratio.",
            choice_labels={
                "odds-ratio": "Odds ratio",
                "risk-ratio": "Risk ratio",
                "risk-difference": "Risk difference",
                "mean-difference": "Mean difference",
                "hazard-ratio": "Hazard ratio",
            },
            form="main",
        ),
    ] = "odds-ratio"
    linear: Annotated[
        tuple[str, ...] | None,
        Option(
            "Linear columns",
            "One effect for each unit of these numbers, in place of bins.",
            metavar="A,B",
            commas=True,
            refers_to="column",
            form="main",
        ),
    ] = None
    strata: Annotated[
        Literal["site"] | None,
        Option("Strata", "Adjust for the site: compare patients within each.", form="main"),
    ] = None
    reference: Annotated[
        dict[str, str] | None,
        Option(
            "Reference values",
            "What a column's other values are compared with. Default: its first. Repeatable.",
            metavar="COLUMN=VALUE",
            hint="COLUMN=VALUE: what its other values are compared with. By default, its first.",
        ),
    ] = None
    interaction: Annotated[
        str | None,
        Option(
            "Interaction",
            "A's effect within each value of B, and one test of their difference.",
            metavar="A:B",
            hint="A:B gives A's effect within each value of B, and one test of their difference.",
            min_length=1,
        ),
    ] = None
    missing: Annotated[
        Literal["complete", "category"],
        Option(
            "Missing cells",
            "Use complete rows only, or count a missing cell as one more category.",
            choice_labels={"complete": "Complete rows only", "category": "As a category"},
        ),
    ] = "complete"

    def check(self) -> None:
        if self.epsilon or self.delta:
            raise ValueError(
                "there is no epsilon for this job, as noise would make its intervals wrong; "
                "for differential privacy, use `train` or `tabulate`"
            )
        super().check()
        if self.outcome is None:
            raise ValueError("an outcome is needed; give its column")
        if self.measure == "mean-difference" and self.event is not None:
            raise ValueError("a mean difference has no event; leave it out, or change the measure")
        if self.time and self.measure not in ("odds-ratio", "hazard-ratio"):
            raise ValueError("with a time, effects are hazard ratios; leave out the measure")
        if self.measure == "hazard-ratio" and not self.time:
            raise ValueError("a hazard ratio needs the time to the event; give its column")
