"""The text of one cell of a Table 1, from its record."""

import math

from fedspn.base.table1.records import Record
from spn.disclosure.rounding import WITHHELD_UP_TO

NOT_GIVEN = "not given"


def count_text(count: int | None) -> str:
    return f"<={WITHHELD_UP_TO}" if count is None else f"{count:,}"


def _interval_text(entry: Record) -> str:
    return f"{entry['low']:,} to {entry['high']:,}"


def _percent_text(entry: Record) -> str:
    """It has a decimal only where there is no noise, and the range is narrower than a point."""
    percent, low, high = entry["percent"], entry["percent_low"], entry["percent_high"]
    if low == high and 0 < percent < 0.05:
        return "<0.1%"
    if low == high and 99.95 <= percent < 100:
        return ">99.9%"
    if percent is not None and "low" not in entry and high - low < 1:
        return f"{percent:.1f}%"
    if percent is not None and 0 < round(percent) < 100:
        return f"{round(percent)}%"
    return f"{math.floor(low)} to {math.ceil(high)}%"


def value_text(entry: Record) -> str:
    """For a record of `counts` or of `missing`."""
    text = count_text(entry["count"])
    if "low" in entry:
        text += f" [{_interval_text(entry)}]"
    if entry.get("percent_low") is not None:
        text += f" ({_percent_text(entry)})"
    return text


def size_text(group: Record, *, exact: bool) -> str:
    if exact:
        return count_text(group["patients"])
    if group["patients"]:
        return f"about {group['patients']:,}"
    return _interval_text(group) if "low" in group else "too few"  # release 0.2 gave no range


def excluded_text(step: Record) -> str:
    if step["excluded"] is not None:
        return count_text(step["excluded"])
    if step["excluded_low"] is None:
        return ""
    return f"{step['excluded_low']:,} to {step['excluded_high']:,}"


def difference_text(entry: Record, *, exact: bool) -> str:
    if entry["low"] is None:
        return NOT_GIVEN
    if exact and entry["smd"] is not None:
        return f"{entry['smd']:.3f}"
    low = f"{math.floor(100 * entry['low']) / 100:.2f}"
    if entry["high"] is None:
        return f"at least {low}"
    interval = f"{low} to {math.ceil(100 * entry['high']) / 100:.2f}"
    return interval if entry["smd"] is None else f"{entry['smd']:.2f} ({interval})"


def _number(value: float, digits: int = 12) -> str:
    """With no separators, as it may be a year."""
    return f"{float(f'{value:.{digits}g}') + 0.0:.15g}"


def _decimals(summary: Record, *, exact: bool) -> int:
    """Those of the rounding step, or enough for three digits of an exact standard deviation."""
    step = summary["mean_high"] - summary["mean_low"]
    if exact:
        step = max(step, (summary["sd"] or abs(summary["mean"]) / 10 or 100) / 100)
    return max(0, -math.floor(math.log10(step))) if step else 0


def mean_text(summary: Record, *, exact: bool) -> str:
    if summary["mean"] is None:
        return NOT_GIVEN
    decimals, sd = _decimals(summary, exact=exact), summary["sd"]
    if sd is None:
        spread = NOT_GIVEN
    elif sd == 0 and not exact:  # which would read as "all patients have the same value"
        spread = f"<{_number(summary['sd_high'], 2)}"
    else:
        spread = f"{sd:.{decimals}f}"
    return f"{summary['mean']:z.{decimals}f} ({spread})"


def median_text(summary: Record, *, exact: bool) -> str:
    if summary["median"] is None:
        return NOT_GIVEN

    def shown(name: str) -> str:
        """An exact figure keeps four digits of itself, and of the interquartile range."""
        value = summary[name]
        if exact and (size := min(abs(value), summary["q3"] - summary["q1"])):
            value = round(value, max(3 - math.floor(math.log10(size)), 0))
        return _number(value, 15)

    if summary["q1"] is None or summary["q3"] is None:
        return f"{shown('median')} ({NOT_GIVEN})"
    return f"{shown('median')} ({shown('q1')} to {shown('q3')})"


def error_text(summary: Record, first: str, *others: str) -> str:
    """How far rounding may have moved these statistics, in the layout of their own cell."""

    def error(name: str) -> str:
        value = summary[name]
        return _number(max(value - summary[f"{name}_low"], summary[f"{name}_high"] - value), 2)

    if summary[first] is None:
        return ""
    if any(summary[name] is None for name in others):
        return f"±{error(first)}"
    return f"±{error(first)} ({', '.join('±' + error(name) for name in others)})"
