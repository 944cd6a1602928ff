"""What survival curves say of themselves: their notes and their methods."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO

if TYPE_CHECKING:
    from fedspn.base.tabulation import Tabulation


def has_competing_events(result: "Tabulation") -> bool:
    return len(result.follow_up["events"]) > 1


def _precision(result: "Tabulation") -> str:
    if result.exact:
        return "Counts are exact. Only the time at risk is rounded, to hide patients' own times."
    if result.privacy:
        return (
            "The counts have noise, and the intervals and the test allow for that. A count that "
            "cannot be told from none is shown as few. The numbers at risk leave out patients "
            "whose event is exactly at that time."
        )
    return (
        f"Counts of {WITHHELD_UP_TO} or fewer are withheld, and the rest are rounded to the "
        f"nearest {ROUNDED_TO}. The intervals and the test allow for that. Where a withheld count "
        "matters, only an interval is given."
    )


def notes(result: "Tabulation") -> Iterator[str]:
    yield (
        "Estimates are actuarial, with 95% confidence intervals. Events are counted up to and "
        "including each time. There is no estimate beyond the last time, or where too few "
        "patients are still followed. The median is interpolated between the times shown."
    )
    yield _precision(result)
    if has_competing_events(result):
        yield (
            "A cumulative incidence is the chance of having had that event first. With the "
            "chance of no event, they add up to 100%."
        )
    yield (
        "The curves leave out patients with no status, no time or no time at risk. They hold if "
        "patients who are censored have the same prospects as those who are still followed."
    )


def table_note(result: "Tabulation") -> str:
    """For the Table 1 that comes with curves."""
    outcome = result.titles[result.follow_up["outcome"]]
    return (
        f"The percentages of {outcome} ignore how long patients were followed, so they are not "
        "risks. The curves give those."
    )


def methods(result: "Tabulation") -> str:
    follow_up = result.follow_up
    edges = ", ".join(dict.fromkeys(f"{point['time']:g}" for point in result.survival))
    sentences = [
        f"Survival was estimated by the actuarial method from pooled counts, in intervals of "
        f"{follow_up['time_title']} that end at {edges}.",
        follow_up["event_text"],
        "Censored patients counted for the part of an interval in which they were observed, with "
        "a constant hazard within it.",
    ]
    if follow_up["entry"]:
        sentences.append(f"Patients were at risk only after {result.titles[follow_up['entry']]}.")
    if has_competing_events(result):
        sentences.append(
            "Cumulative incidences are Aalen-Johansen estimates on the same intervals, and "
            "survival is free of all events."
        )
    widened = "" if result.exact else ", widened for " + ("noise" if result.privacy else "rounding")
    sentences.append(
        f"Confidence intervals are Greenwood's, on the log(-log) scale{widened}. Medians were "
        "interpolated."
    )
    if result.log_rank:
        hazards = " of each cause-specific hazard" if has_competing_events(result) else ""
        sentences.append(f"Groups were compared by a log-rank test{hazards} on the intervals.")
    return " ".join(sentences)
