"""The options of `validate`."""

from typing import Annotated

from spn.options.common import AtOptions, DataOptions, ExactOptions
from spn.options.declaration import Option


class ValidateOptions(AtOptions, ExactOptions, DataOptions):
    """How a stored model is to be scored on the sites' rows."""

    target: Annotated[
        str | None,
        Option(
            "Target",
            "The column to predict. Default: the model's outcome.",
            metavar="COLUMN",
            min_length=1,
            refers_to="column",
        ),
    ] = None
    event: Annotated[
        str | None,
        Option(
            "Event",
            "The value whose risk is meant. Default: the model's, or the second of two.",
            metavar="VALUE",
            refers_to="value",
        ),
    ] = None
    by_site: Annotated[
        bool,
        Option(
            "Figures for each site",
            "Also give each site's own figures, without counts. Every site must consent.",
            form="main",
        ),
    ] = False
    held_out: Annotated[
        bool,
        Option(
            "Held-out rows only",
            "At the sites that trained the model, score only the rows that they kept back.",
            form="main",
        ),
    ] = False
