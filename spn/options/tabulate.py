"""The options of `tabulate`."""

from typing import Annotated

from spn.limits import MAX_COLUMNS
from spn.options.common import (
    ColumnOptions,
    CompetingOptions,
    DataOptions,
    ExactOptions,
    PrivacyOptions,
)
from spn.options.declaration import Option


class TabulateOptions(CompetingOptions, ExactOptions, ColumnOptions, DataOptions, PrivacyOptions):
    """How to count the sites' patients."""

    summary: Annotated[
        tuple[str, ...] | None,
        Option(
            "Summaries",
            "Add this column's mean, standard deviation, median and quartiles. Repeatable.",
            metavar="COLUMN",
            hint="Columns of numbers, for their mean, standard deviation, median and quartiles.",
            max_length=MAX_COLUMNS,
            refers_to="column",
            form="main",
        ),
    ] = None

    def check(self) -> None:
        super().check()
        if self.outcome and not self.time:
            raise ValueError(
                "a table takes an outcome only with a time, for survival curves; to count within "
                "each of its values, give it as by"
            )
        if self.summary and self.epsilon:
            raise ValueError(
                "means and quartiles cannot be given with noise; leave out summary, and the table "
                "still counts each column's bins"
            )
