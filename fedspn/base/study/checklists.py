"""Which items of STROBE and TRIPOD+AI a study's report covers, and which its authors must.

The numbers are those of the STROBE statement (2007) and of TRIPOD+AI (2024). The words are ours.
"""

from collections.abc import Collection
from typing import NamedTuple

from fedspn.base.presentation.content import Table


class Item(NamedTuple):
    number: str
    topic: str
    needs: str = ""
    """What the study must have for the report to speak to it. Empty if it never does."""
    given: str = ""
    left: str = ""
    """What the authors must still add. Empty if the report covers the item."""


STROBE = (
    Item("1", "Title and abstract"),
    Item("2", "Background"),
    Item("3", "Objectives"),
    Item("4", "Design"),
    Item("5", "Setting", "result", "The sites", "Places, dates and follow-up"),
    Item("6", "Participants", "cohort", "The conditions", "How patients entered the tables"),
    Item(
        "7", "Variables", "result", "Columns and values", "Definitions, and choice of confounders"
    ),
    Item("8", "Sources and measurement"),
    Item("9", "Bias"),
    Item("10", "Study size"),
    Item("11", "Quantitative variables", "result", "Intervals, or linear terms", "Why those"),
    Item("12a", "Statistical methods", "regression", "Methods"),
    Item("12b", "Methods for subgroups and interactions", "interaction", "Methods"),
    Item("12c", "Handling of missing data", "result", "Methods"),
    Item(
        "12d",
        "Loss to follow-up, matching or sampling",
        "curves",
        "Methods",
        "Why patients were lost",
    ),
    Item("12e", "Sensitivity analyses"),
    Item("13", "Flow of participants", "flow", "Flow of patients", "Earlier stages; a diagram"),
    Item("14a", "Characteristics", "table", "Table 1", "Groups by exposure, if Table 1 has others"),
    Item("14b", "Missing values of each variable", "table", "Table 1"),
    Item("14c", "Follow-up time", "curves", "Numbers at risk", "Its median and total"),
    Item("15", "Outcome events", "events", "Flow of patients", "Events by exposure"),
    Item("16a", "Estimates", "regression", "Effects", "Crude estimates; why these confounders"),
    Item("16b", "Boundaries of categories", "regression", "Effects"),
    Item("16c", "Absolute risks", "curves", "Survival"),
    Item("17", "Other analyses", "interaction", "Effects", "Any made outside this study"),
    Item("18 to 21", "Discussion"),
    Item("22", "Funding"),
)
TRIPOD_AI = (
    Item("1, 2", "Title and abstract"),
    Item("3, 4", "Background and objectives"),
    Item("5", "Sources and dates of the data"),
    Item("6a", "Setting", "result", "The sites", "Kind of care, and places"),
    Item("6b", "Eligibility", "cohort", "The conditions", "How patients entered the tables"),
    Item("6c", "Treatments"),
    Item("7", "Preparation of the data"),
    Item("8", "Outcome", "result", "Its column and value", "Definition, timing and blinding"),
    Item("9", "Predictors", "model", "The model's columns", "Their choice and measurement"),
    Item("10", "Sample size"),
    Item("11", "Missing data", "result", "Methods"),
    Item("12a", "Use and splitting of the data", "model", "Methods", "Whether the sizes suffice"),
    Item("12b", "Handling of predictors", "model", "Methods; the model's columns"),
    Item(
        "12c", "Type of model, and its building", "model", "Methods", "Why this model; any tuning"
    ),
    Item("12d", "Methods for differences between sites", "sites", "Methods"),
    Item("12e", "Measures of performance", "validation", "Methods", "Why those"),
    Item("12f", "Methods of updating"),
    Item("12g", "How predictions were computed", "validation", "Methods", "Access to the model"),
    Item("13", "Class imbalance"),
    Item("14", "Fairness"),
    Item("15", "The model's output", "validation", "A risk of the event", "Any threshold for use"),
    Item("16", "Training against evaluation data", "validation", "Methods", "How they differ"),
    Item("17 to 19", "Ethics, open science and patients' involvement"),
    Item("20a", "Flow of participants", "flow", "Flow of patients", "Earlier stages; follow-up"),
    Item("20b", "Characteristics", "table", "Table 1", "Dates, and figures for each site"),
    Item("20c", "Evaluation data beside training data"),
    Item("21", "Patients and events", "validation", "Flow of patients", "Those used for training"),
    Item("22", "The full model", "model", "Its name and options", "How others may use it"),
    Item("23a", "Performance", "validation", "Validation", "Any key subgroups not shown"),
    Item("23b", "Performance between sites", "sites", "Validation"),
    Item("24", "Results of updating"),
    Item("25 to 27", "Discussion"),
)


def checklist(title: str, items: Collection[Item], present: Collection[str]) -> Table:
    """`present` has what this study's results include, in the words of `Item.needs`."""
    rows = []
    for item in items:
        if item.needs not in present:
            rows.append([item.number, item.topic, "Left to the authors", "", ""])
        else:
            status = "Partly" if item.left else "Covered"
            rows.append([item.number, item.topic, status, item.given, item.left])
    return Table(title, ["Item", "Topic", "Status", "In this report", "Authors add"], rows)
