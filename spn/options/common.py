"""Options that several kinds of job take."""

from typing import Annotated

from spn.conditions import MAX_CONDITIONS, parse_condition
from spn.limits import MAX_COLUMNS
from spn.options.declaration import Option, OptionGroup

DEFAULT_DELTA = 1e-6
MAX_TIMES = 50


class DataOptions(OptionGroup):
    """The options of every job that reads the sites' tables."""

    where: Annotated[
        tuple[str, ...] | None,
        Option(
            "Cohort",
            'Only the rows that meet this, such as "age >= 65" or "subtype = TACS,PACS". '
            "Repeatable, and all must hold.",
            metavar="CONDITION",
            hint="Only the patients who meet every condition, such as age >= 65 or "
            "subtype = TACS,PACS. A patient whose cell is missing is left out.",
            max_length=MAX_CONDITIONS,
            form="main",
        ),
    ] = None

    def check(self) -> None:
        super().check()
        for text in self.where or ():
            parse_condition(text)


class ColumnOptions(OptionGroup):
    columns: Annotated[
        tuple[str, ...] | None,
        Option(
            "Columns",
            "Only these columns, beside those that other options name. Default: all.",
            metavar="A,B,C",
            hint="Only these columns, beside the outcome or the groups. By default, all.",
            min_length=1,
            max_length=MAX_COLUMNS,
            commas=True,
            refers_to="column",
        ),
    ] = None


class ExactOptions(OptionGroup):
    exact: Annotated[
        bool,
        Option(
            "Exact",
            "Round and withhold nothing. Each site must consent.",
        ),
    ] = False

    def check(self) -> None:
        super().check()
        if self.exact and getattr(self, "epsilon", None):
            raise ValueError("exact results have no noise; give exact or epsilon, not both")


class PrivacyOptions(OptionGroup):
    """With no epsilon, there is no noise."""

    epsilon: Annotated[
        float | None,
        Option(
            "Epsilon",
            "Add noise for differential privacy. Smaller is safer.",
            metavar="E",
            hint="Adds noise for differential privacy. Smaller is safer; 1 is usual. "
            "Sites may require it.",
            ge=0.001,
            le=1e6,
            form="main",
        ),
    ] = None
    delta: Annotated[
        float | None,
        Option(
            "Delta",
            "With --epsilon. Default: 1e-6.",
            metavar="D",
            hint="Goes with an epsilon. By default, 0.000001.",
            ge=1e-15,
            le=0.1,
        ),
    ] = None

    def check(self) -> None:
        super().check()
        if self.delta and not self.epsilon:
            raise ValueError("delta goes with epsilon; give both, or neither")

    @property
    def privacy_delta(self) -> float:
        return self.delta or DEFAULT_DELTA


class OutcomeOptions(OptionGroup):
    outcome: Annotated[
        str | None,
        Option(
            "Outcome",
            "The column to predict. With a time, it says who had the event.",
            metavar="COLUMN",
            min_length=1,
            refers_to="column",
            form="main",
        ),
    ] = None
    event: Annotated[
        str | None,
        Option(
            "Event",
            "The outcome's value whose risk is meant. Default: the second.",
            metavar="VALUE",
            hint="The outcome's value whose risk is meant, such as died. "
            "By default, the second of two.",
            refers_to="value",
            form="main",
        ),
    ] = None

    def check(self) -> None:
        super().check()
        if self.event is not None and self.outcome is None:
            raise ValueError("an event is a value of the outcome; give the outcome too")


class TimeOptions(OutcomeOptions):
    """With a time, the outcome says how each patient's follow-up ended."""

    time: Annotated[
        str | None,
        Option(
            "Time",
            "The time to the event, or to the end of follow-up. Its bins are the intervals.",
            metavar="COLUMN",
            hint="For survival: the time to the event, or to the end of follow-up.",
            min_length=1,
            refers_to="column",
            form="main",
        ),
    ] = None
    entry: Annotated[
        str | None,
        Option(
            "Entry",
            "With --time: when each patient came under observation. Default: at 0.",
            metavar="COLUMN",
            hint="When each patient came under observation, on the time's scale. By default, at 0.",
            min_length=1,
            refers_to="column",
        ),
    ] = None

    def check(self) -> None:
        super().check()
        if self.time and self.outcome is None:
            raise ValueError("a time needs an outcome, which says who had the event; give both")
        if self.entry and not self.time:
            raise ValueError("an entry goes with a time; give the time too")


class CompetingOptions(TimeOptions):
    """For the jobs that allow for competing events."""

    censored: Annotated[
        str | None,
        Option(
            "Censored",
            "With --time: the outcome's value for no event. Its others are competing events.",
            metavar="VALUE",
            hint="With a time: the outcome's value for no event. Its others are competing events.",
            refers_to="value",
        ),
    ] = None

    def check(self) -> None:
        super().check()
        if self.censored is not None and not self.time:
            raise ValueError("censored goes with a time; give the time too")


class AtOptions(OptionGroup):
    at: Annotated[
        tuple[float, ...] | None,
        Option(
            "At times",
            "For a survival model: the risk by this time. Repeatable.",
            metavar="TIME",
            hint="For a survival model: the times by which the risk is meant.",
            max_length=MAX_TIMES,
            form="main",
        ),
    ] = None

    def check(self) -> None:
        super().check()
        if any(time <= 0 for time in self.at or ()):
            raise ValueError("a risk is by a time after 0; give a positive time")
