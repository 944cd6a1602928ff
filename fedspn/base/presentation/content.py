"""What a presentation is made of. All text is plain: each renderer escapes it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Table:
    """People read `header` and `rows`, with titles and labels. Programs read `records`.

    A row's first cell is its heading. If that is empty, the row continues the one above.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    records: Sequence[Mapping[str, object]] = ()
    """The lines of the CSV, with codes and unformatted numbers. By default it has `rows`."""
    note: str = ""
    is_appendix: bool = False
    """Only HTML shows it, and folds it away if it is long."""


@dataclass(frozen=True)
class Axis:
    label: str
    low: float = 0
    high: float = 1
    log: bool = False
    ticks: Mapping[float, str] | None = None
    """The text at each position, such as a forest plot's row names. By default, round numbers."""


@dataclass(frozen=True)
class Series:
    """Marks in one colour, which series with the same label share. A guide is a grey dashed line.

    A bar is centred on its x. `steps` keeps each y until the next x. A band shades the
    area between its `y_intervals`.
    """

    kind: Literal["line", "steps", "points", "bars", "guide", "band"]
    x: Sequence[float]
    y: Sequence[float]
    label: str = ""
    weights: Sequence[float] = ()
    """A point with more weight is drawn larger."""
    x_intervals: Sequence[tuple[float, float]] = ()
    y_intervals: Sequence[tuple[float, float]] = ()


@dataclass(frozen=True)
class Plot:
    """Only HTML shows plots, so whatever a reader needs must be in a table or a figure too."""

    title: str
    x: Axis
    y: Axis
    series: Sequence[Series]
    caption: str = ""


@dataclass(frozen=True)
class Presentation:
    """All that people are shown of one result."""

    title: str
    facts: Mapping[str, str] = field(default_factory=dict)
    """What it is: the model or job, its sites, options, date, rounding and epsilon."""
    figures: Mapping[str, str] = field(default_factory=dict)
    """Its few headline numbers, formatted."""
    tables: Sequence[Table] = ()
    plots: Sequence[Plot] = ()
    notes: Sequence[str] = ()
    """How to read it, in whole sentences."""
    warnings: Sequence[str] = ()
    """Reasons not to rely on it. Each is shown after the word "Warning"."""
    sections: Sequence["Presentation"] = ()
    """Further results under this one's title, as in a study's report."""

    def with_sections(self) -> Iterator["Presentation"]:
        """This presentation, and then each section at any depth, in reading order."""
        yield self
        for section in self.sections:
            yield from section.with_sections()

    @property
    def all_warnings(self) -> list[str]:
        """Its own and its sections', each once."""
        return list(dict.fromkeys(w for part in self.with_sections() for w in part.warnings))


def sentence(text: object) -> str:
    """A message as a sentence. A first word that may be a name, such as `x1`, keeps its case."""
    words = str(text)
    if words.partition(" ")[0].isalpha():
        words = words[0].upper() + words[1:]
    return words if words[-1:] in ".?!" else f"{words}."
