"""A plot as SVG markup. It has no style attribute, which the consoles' security policy forbids."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from html import escape
from itertools import pairwise

from fedspn.base.presentation.content import Axis, Plot, Series

_COLOURS = ("#0b6fa4", "#c2571a", "#2c8a4b", "#8a4fa8", "#a8862c", "#555555")
_GRID, _GUIDE = "#9aa4b144", "#9aa4b1"
_SIDE, _TOP, _RIGHT = 250, 10, 22
_LINE_HEIGHT, _LETTER_WIDTH = 18, 6.8
_MOST_TICKS = 7


def _round_numbers(axis: Axis) -> list[float]:
    if axis.log:
        powers = range(math.floor(math.log10(axis.low)), math.ceil(math.log10(axis.high)) + 1)
        numbers = [m * 10.0**p for p in powers for m in (1, 2, 5)]
        numbers = [number for number in numbers if axis.low <= number <= axis.high]
        if len(numbers) > _MOST_TICKS:
            stride = math.ceil(len(powers) / _MOST_TICKS)
            return [10.0**p for p in powers if p % stride == 0 and axis.low <= 10**p <= axis.high]
        if len(numbers) > 2:
            return numbers
    span = axis.high - axis.low or 1
    power = 10.0 ** math.floor(math.log10(span / 5))
    step = next(m * power for m in (1, 2, 5, 10) if span / (m * power) < _MOST_TICKS - 1)
    first, last = math.ceil(axis.low / step - 1e-9), math.floor(axis.high / step + 1e-9)
    return [count * step for count in range(first, last + 1)]


def _ticks(axis: Axis) -> Mapping[float, str]:
    if axis.ticks is not None:
        return axis.ticks
    return {number: f"{number:g}" for number in _round_numbers(axis)}


def _fraction(axis: Axis, value: float) -> float:
    """How far along the axis a value lies. One beyond an end is drawn at that end."""
    numbers = axis.low, axis.high, min(max(value, axis.low), axis.high)
    low, high, value = map(math.log, numbers) if axis.log else numbers
    return (value - low) / (high - low) if high > low else 0.5


@dataclass(frozen=True)
class _Area:
    """Where the marks go, in the picture's own units."""

    plot: Plot
    left: float
    height: float

    def across(self, x: float) -> float:
        return round(self.left + _SIDE * _fraction(self.plot.x, x), 1)

    def down(self, y: float) -> float:
        return round(_TOP + self.height * (1 - _fraction(self.plot.y, y)), 1)

    def line(self, points: Iterable[tuple[float, float]], colour: str, extra: str = "") -> str:
        places = dict.fromkeys(f"{self.across(x)},{self.down(y)}" for x, y in points)
        return f'<polyline points="{" ".join(places)}" fill="none" stroke="{colour}" {extra}/>'


def _text(words: str, x: float, y: float, anchor: str) -> str:
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}">{escape(words)}</text>'


def _axes(area: _Area) -> Iterator[str]:
    x, y, bottom = area.plot.x, area.plot.y, _TOP + area.height
    for position, words in _ticks(y).items():
        yield area.line([(x.low, position), (x.high, position)], _GRID)
        yield _text(words, area.left - 6, area.down(position) + 4, "end")
    for position, words in _ticks(x).items():
        yield _text(words, area.across(position), bottom + 16, "middle")
    yield _text(x.label, area.left + _SIDE / 2, bottom + 35, "middle")
    turned = f"translate(12 {_TOP + area.height / 2:g}) rotate(-90)"
    yield f'<g transform="{turned}">{_text(y.label, 0, 0, "middle")}</g>'


def _band(area: _Area, series: Series, colour: str) -> str:
    ends = list(zip(series.x, series.y_intervals, strict=True))
    outline = [(x, low) for x, (low, _) in ends] + [(x, high) for x, (_, high) in reversed(ends)]
    places = " ".join(f"{area.across(x)},{area.down(y)}" for x, y in outline)
    return f'<polygon points="{places}" fill="{colour}" fill-opacity="0.18"/>'


def _marks(area: _Area, series: Series, colour: str) -> Iterator[str]:
    if series.kind == "band":
        yield _band(area, series, colour)
        return
    points = list(zip(series.x, series.y, strict=True))
    for (low, high), y in zip(series.x_intervals, series.y, strict=False):
        yield area.line([(low, y), (high, y)], colour)
    for (low, high), x in zip(series.y_intervals, series.x, strict=False):
        yield area.line([(x, low), (x, high)], colour)
    if series.kind == "guide":
        yield area.line(points, _GUIDE, 'stroke-dasharray="4"')
    elif series.kind == "line":
        yield area.line(points, colour, 'stroke-width="2"')
    elif series.kind == "steps":
        corners = [p for (_, y), after in pairwise(points) for p in ((after[0], y), after)]
        yield area.line([*points[:1], *corners], colour, 'stroke-width="2"')
    elif series.kind == "points":
        heaviest = max(series.weights, default=0)
        for place, (x, y) in enumerate(points):
            radius = 2 + 5 * math.sqrt(series.weights[place] / heaviest) if heaviest else 3.5
            centre = f'cx="{area.across(x)}" cy="{area.down(y)}"'
            yield f'<circle {centre} r="{radius:.1f}" fill="{colour}"/>'
    else:
        gaps = (abs(b - a) for a, b in pairwise(map(area.across, series.x)))
        width = max(1.0, min(gaps, default=20) - 1)
        for x, y in points:
            top, bottom = sorted([area.down(y), area.down(0)])
            corner = f'x="{area.across(x) - width / 2:.1f}" y="{top}"'
            size = f'width="{width:.1f}" height="{bottom - top:.1f}"'
            yield f'<rect {corner} {size} fill="{colour}"/>'


def render(plot: Plot) -> str:
    """The picture grows to fit its legend and the names along its y axis."""
    names = _ticks(plot.y).values()
    left = round(26 + _LETTER_WIDTH * max(map(len, names), default=0))
    height = _SIDE if plot.y.ticks is None else _LINE_HEIGHT * max(4, len(names) + 1)
    area = _Area(plot, left, height)
    labels = dict.fromkeys(series.label for series in plot.series if series.kind != "guide")
    colours = {label: _COLOURS[place % len(_COLOURS)] for place, label in enumerate(labels)}
    parts = list(_axes(area))
    for series in plot.series:
        parts += _marks(area, series, colours.get(series.label, _GUIDE))
    width, bottom = left + _SIDE + _RIGHT, _TOP + height + 42
    for label in filter(None, labels):
        parts.append(f'<rect y="{bottom + 4}" width="10" height="10" fill="{colours[label]}"/>')
        parts.append(_text(label, 16, bottom + 13, "start"))
        width, bottom = max(width, round(16 + _LETTER_WIDTH * len(label))), bottom + _LINE_HEIGHT
    described = escape("; ".join([plot.title, *filter(None, labels)]))
    return (
        f'<svg viewBox="0 0 {width} {bottom}" width="{width}" role="img" aria-label="{described}" '
        f'font-size="12" fill="currentColor">{"".join(parts)}</svg>'
    )
