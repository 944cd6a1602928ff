"""A job's terms: whose data it uses, what for, and by when. They are declared like options.

On the wire they are fields of the request itself, and not of its options.
"""

from typing import Annotated

from spn.options.declaration import Option, OptionGroup


class JobTerms(OptionGroup):
    """The terms of every job."""

    purpose: Annotated[
        str | None,
        Option(
            "Purpose",
            "Shown to approvers, and kept in the audit log.",
            metavar="TEXT",
            hint="Each site's approver reads this.",
            form="main",
        ),
    ] = None
    deadline: Annotated[
        float | None,
        Option(
            "Deadline",
            "When the job fails, approvals included. Default: 14 days.",
            metavar="SECONDS",
            form="none",
        ),
    ] = None
    compute_limit: Annotated[
        float | None,
        Option(
            "Time limit",
            "Time allowed once all sites have approved. Default: 3600.",
            metavar="SECONDS",
            form="none",
        ),
    ] = None


class DataTerms(JobTerms):
    """The terms of a job that reads the sites' tables."""

    dataset: Annotated[
        str | None,
        Option(
            "Data set", "Needed if the sites offer several.", metavar="NAME", refers_to="dataset"
        ),
    ] = None
    sites: Annotated[
        tuple[str, ...] | None,
        Option(
            "Sites",
            "Whose data to use. Default: all that offer any.",
            metavar="A,B,C",
            hint="By default, all that offer data. A site that is down now is not listed.",
            commas=True,
            refers_to="site",
        ),
    ] = None


class TrainTerms(DataTerms):
    queriers: Annotated[
        tuple[str, ...] | None,
        Option(
            "Who may query",
            "Who may query the model, as MEMBER/NAME with *. Repeatable.",
            metavar="PATTERN",
            hint="MEMBER/NAME, with * as a wildcard. By default, any client of today's members.",
            refers_to="client",
            form="main",
        ),
    ] = None


class TabulateTerms(DataTerms):
    by: Annotated[
        str | None,
        Option(
            "Group by",
            "Count within each of its values.",
            metavar="COLUMN",
            hint="A column, such as the outcome.",
            refers_to="column",
            form="main",
        ),
    ] = None


class ValidateTerms(DataTerms):
    by: Annotated[
        str | None,
        Option(
            "Subgroups",
            "Also score the rows with each of its values.",
            metavar="COLUMN",
            hint="A column, such as sex. The model is also scored within each of its values.",
            refers_to="column",
            form="main",
        ),
    ] = None
