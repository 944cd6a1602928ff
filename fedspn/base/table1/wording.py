"""What a Table 1 says of itself: titles, notes, warnings and its methods."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from fedspn.base.count_ranges import NEAR_POINTS
from fedspn.base.table1.records import Record
from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO

if TYPE_CHECKING:
    from fedspn.base.tabulation import Tabulation

_ROUGH = 0.1
_PERCENTAGES = "Percentages are of the patients with a value in that column."
_ROUNDING = (
    f"Counts of {WITHHELD_UP_TO} or fewer are withheld, and the rest are rounded to the nearest "
    f"{ROUNDED_TO}."
)


def title(result: "Tabulation", column: str) -> str:
    return result.titles.get(column, column)


def group_label(result: "Tabulation", group: Record) -> str:
    if result.by is None:
        return "All"
    label = result.labels.get(result.by, {}).get(group["group"], group["label"])
    return f"{title(result, result.by)} = {label}"


def rounding(result: "Tabulation") -> str:
    if result.privacy:
        return ""
    if result.exact:
        return "none (exact)"
    counts = f"counts to the nearest {ROUNDED_TO}"
    return f"{counts}, means and quartiles as shown" if result.summaries else counts


def _ungrouped_text(result: "Tabulation") -> str:
    if result.by is None or result.ungrouped_range is None:
        return ""
    (low, high), by = result.ungrouped_range, title(result, result.by)
    if result.exact:
        return f" Patients with no value for {by} are left out: {high:,}." if high else ""
    if result.ungrouped is None:
        return f" Any patients with no value for {by} are left out: up to {high:,}."
    interval = f" [{low:,} to {high:,}]" if result.privacy else ""
    return f" About {result.ungrouped:,}{interval} patients have no {by}, and are left out."


def footnote(result: "Tabulation") -> str:
    if result.exact:
        return f"Counts are exact, and none is withheld. {_PERCENTAGES}{_ungrouped_text(result)}"
    how, ranges = _ROUNDING, "a range that holds it"
    if privacy := result.privacy:
        how = (
            f"Counts have noise for epsilon {privacy['epsilon']:g} and delta {privacy['delta']:g}, "
            "with 95% intervals in brackets."
        )
        reach = max((entry["high"] - entry["count"] for entry in result.counts), default=0)
        if reach > _ROUGH * min(group["patients"] or 0 for group in result.groups):
            how += (
                " With so few patients, a percentage that you work out from the counts may be off"
                " by ten points or more."
            )
        ranges = "a 95% interval"
    return (
        f"{how} {_PERCENTAGES} Where a percentage is not known to within {NEAR_POINTS} points, or "
        f"a total to within a tenth, {ranges} is shown.{_ungrouped_text(result)}"
    )


def _summaries_note(result: "Tabulation") -> str:
    note = (
        "Means and quartiles are of the patients with a number. Missing cells are left out, and "
        "so are censored ones, such as <60."
    )
    if result.exact:
        return f"{note} The JSON and the CSV have every digit."
    return (
        f"{note} The fewer the patients, the more they are rounded. A mean is given from 8 "
        "patients, a median from 18, and quartiles from 33."
    )


def _differences_note(result: "Tabulation") -> str:
    one, other = (group_label(result, g) for g in result.groups if g["group"] in result.compared)
    note = (
        f"SMD is the absolute standardised difference between {one} and {other}. On a column's "
        "first value, it compares all of that column's values, without the missing cells."
    )
    if result.exact:
        return note
    cause = "noise" if result.privacy else "rounding and withholding"
    return f"{note} Its range allows for {cause}, and is no confidence interval for a population."


def notes(result: "Tabulation") -> Iterator[str]:
    yield footnote(result)
    if result.summaries:
        yield _summaries_note(result)
    if result.differences:
        yield _differences_note(result)
    if result.where and result.privacy:
        yield "With noise, the patients left after each condition are not counted."


def warnings(result: "Tabulation") -> Iterator[str]:
    for summary in result.summaries:
        column = title(result, summary["column"])
        if summary["group"] is None and summary["censored"]:
            count = f"{summary['censored']:,}" if result.exact else f"about {summary['censored']:,}"
            yield (
                f"the mean and quartiles of {column} leave out its censored cells ({count}), "
                "so they may be biased; the counts of its bins include those cells"
            )
        if summary["group"] is None and summary["count"] and summary["mean"] is None:
            yield f"{column} has a number too large for a mean; the sites should check their data"


def methods(result: "Tabulation") -> str:
    sites = f"{len(result.sites)} sites" if len(result.sites) > 1 else "the participating sites"
    sentences = [
        f"Patients' characteristics were pooled over {sites} by secure multiparty computation, "
        "in which no site's own figures were opened.",
        "Categories are given as counts, with percentages of the patients who have a value, and "
        "missing values are counted separately.",
    ]
    if len(result.sites) == 1:
        sentences[0] = "Patients' characteristics were counted at one site."
    if result.summaries:
        sentences.append(
            "Numbers are given as means with standard deviations, and as medians with linearly "
            "interpolated quartiles, leaving out missing and censored values."
        )
    if result.differences:
        sentences.append(
            "The two groups were compared by absolute standardised differences, with Yang and "
            "Dalton's multivariate form for categories."
        )
    if privacy := result.privacy:
        sentences.append(
            f"Noise was added to the counts for differential privacy (epsilon "
            f"{privacy['epsilon']:g}, delta {privacy['delta']:g})."
        )
    elif result.exact:
        sentences.append("With every site's consent, no pooled figure was rounded or withheld.")
    else:
        sentences.append(_ROUNDING.replace(" are ", " were "))
        if result.summaries:
            sentences.append(
                "Means and quartiles were rounded before they were opened, more coarsely for "
                "fewer patients, and withheld for very few."
            )
    return " ".join(sentences)
