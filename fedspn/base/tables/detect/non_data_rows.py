"""What people put in a table besides patients: units, rules, statistics, keys and notes."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import cached_property

from fedspn.base.tables.detect.layout import Layout
from fedspn.base.tables.detect.layout_without_schema import habits, is_figure, shape
from fedspn.base.tables.detect.side_tables import is_id_heading
from fedspn.base.tables.detect.units import is_unit
from fedspn.base.tables.formats.grid import cell_text, fold
from fedspn.base.tables.numbers import number_readings
from fedspn.base.tables.read.cells import USUAL_MISSING
from spn.schema import exact_key

_SURE = (
    *("total", "totals", "grand total", "subtotal", "sub-total", "sum", "mean", "average", "avg"),
    *("median", "stdev", "std dev", "std. dev.", "standard deviation", "variance", "iqr"),
    *("minimum", "maximum", "summe", "gesamt", "mittelwert", "moyenne", "promedio", "totaal"),
    *("totale", "totalt", "insgesamt", "gemiddelde", "médiane", "mediana", "mediaan", "średnia"),
    *("standardabweichung", "écart-type", "razem", "celkem", "итого", "всего", "среднее"),
    *("合计", "合計", "总计", "平均", "平均值"),
)
_DOUBTFUL = (
    *("n", "min", "max", "sd", "std", "se", "sem", "cv", "q1", "q3", "count", "range", "mode"),
    *("%", "percent", "percentage", "missing", "valid", "25%", "50%", "75%", "95% ci", "ci"),
    *("media", "média", "suma", "summa", "somma", "somme", "soma", "medel"),
)
"""These could be a name, a flag or a code as well."""
_STATISTIC = re.compile(
    rf"({'|'.join(map(re.escape, sorted(_SURE + _DOUBTFUL, key=len, reverse=True)))})"
    r"\.?(\s*[:(=±/].*| [^\W\d].*)?"
)
STARTS_LIKE_STATISTIC = re.compile(
    rf"(?![^ ]*[0-9]$)\s*({'|'.join(map(re.escape, _SURE + _DOUBTFUL))})|q[13]", re.IGNORECASE
)
"""A quick test before `names_statistic`, which most ids fail at once."""
SURE_SPELLINGS = frozenset(
    form + end
    for word in _SURE
    for form in (word, word.title(), word.capitalize(), word.upper())
    for end in ("", ":")
)
_DASH = r"\-=_\u2010-\u2015\u2212\u2500-\u257f"
DASHES_ONLY = re.compile(rf"[{_DASH}+| :]+")
_RULE = re.compile(rf"[{_DASH}]{{2}}")
_ROW_COUNT = re.compile(r"\(?[0-9,]+ (rows?|row\(s\))( affected| selected\.?)?\)?")
_ROWS_FOR_HABITS = 30
_PROSE = re.compile(r"[#*(†‡]|\S+\s+\S+\s+\S|[^\W\d]+( \S+)?:( |$)|[^=]{1,20}=\s*[^\W\d]")
_HEADING = re.compile(r"(key|legend|codes?|coding|notes?|abbreviations?|source|comments?)\b")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°/=].*|(in )?(years?|yrs?|y|months?|days?|hours?|h|min|s|ms|[kmµu]?g|[cm]?m"
    r"|[dmfp]?l|mm ?hg|kpa|bpm|lbs?|units?|points?|score|count|n)"
)


def names_statistic(label: str) -> tuple[bool, bool]:
    """Whether the text names a statistic, and whether it could hardly be anything else."""
    match = _STATISTIC.fullmatch(fold(label)) if len(label) < 40 else None
    return bool(match), bool(match and match[1] in _SURE and not (match[2] or "")[1:2].isalpha())


def counts_rows(cells: Sequence[object]) -> bool:
    """Whether the row is a database's last line, such as `8 rows selected.`"""
    return bool(_ROW_COUNT.fullmatch(" ".join(filter(None, map(cell_text, cells)))))


class NonDataRows:
    """Judges rows that the schema's values alone do not settle."""

    def __init__(self, layout: Layout) -> None:
        self._header, self._by_hand = list(layout.header), layout.grid.delimiter is None
        self._keys = {exact_key(heading) for heading in self._header if heading}
        rows = [texts for _, texts in layout.sample]
        self._first = next(
            (i for i in range(len(self._header)) if any(r[i:] and r[i] for r in rows)), 0
        )
        labels = [texts[self._first] for texts in rows if len(texts) > self._first]
        numbered = {text for text in labels if re.search("[0-9]", text) and len(text) < 40}
        named = is_id_heading(self._header[self._first])
        self.id_place = (
            self._first if len(numbered) > (0.5 if named else 0.7) * len(labels) else None
        )
        """Of a column in which every patient has a text of their own with a digit in it."""
        shapes = Counter(map(shape, numbered)) if self.id_place is not None else {}
        self._id_shapes = {each for each, count in shapes.items() if count > 1}
        self._sample = layout.sample
        self._usual = {text for text, count in Counter(labels[:-1]).items() if count > 1}

    def lacks_id(self, texts: Sequence[str]) -> bool:
        place = self.id_place
        return place is not None and not re.fullmatch(
            r"[^=]*[0-9][^=]*", "".join(texts[place : place + 1])
        )

    def is_frame(self, texts: Sequence[str], values: Collection[int], *, has_ids: bool) -> bool:
        """A rule, or the header again. `values` are the places at which the row has a value.

        Single dashes may be a patient of whom nothing is known, unless every patient has an id.
        """
        filled = [text for text in texts if text]
        if all(map(DASHES_ONLY.fullmatch, filled)):
            others = [text for place, text in enumerate(texts) if text and place not in values]
            is_long = any(
                _RULE.search(text) and (text != "--" or len(filled) > 1) for text in others
            )
            return is_long or (
                has_ids and bool(others) and (not values or (bool(texts[0]) and 0 not in values))
            )
        return not values and filled == [heading for heading in self._header if heading]

    def is_other_header(self, texts: Sequence[str], values: int, misfits: int, gap: bool) -> bool:
        """Whether the row heads another table. `gap` says that a blank row came before it."""
        filled = [text for text in texts if fold(text) not in USUAL_MISSING]
        words = [text for text in filled if not is_figure(text)]
        name = "" if self.id_place is None else "".join(texts[self.id_place :][:1])
        if len(set(filled)) < 2 or shape(name) in self._id_shapes:
            return False
        if gap and name in words and self.lacks_id(texts) and values + misfits:
            return True
        known = self._keys.intersection(map(exact_key, words))
        if known and len(words) > 1 and misfits >= max(values, 1):
            return True
        if len(words) < len(filled) or misfits <= values:
            return False
        over_figures = sum(texts[p] in words for p in self._figure_places if p < len(texts))
        return gap or (over_figures > 1 and not values)

    @cached_property
    def _figure_places(self) -> list[int]:
        columns = habits([texts for _, texts in self._sample[:_ROWS_FOR_HABITS]])
        return [place for place, habit in enumerate(columns) if habit.figures]

    def statistic(self, label: str) -> tuple[bool, bool]:
        """As `names_statistic`, but a label that many rows have is not sure."""
        named, sure = names_statistic(label)
        return named, sure and label not in self._usual

    def is_units(self, texts: Sequence[str], misfits: Sequence[str]) -> bool:
        """For a row just under the header, none of whose cells is a value."""
        if not misfits or any(map(number_readings, misfits)):
            return False
        if self.id_place is not None:
            return self.lacks_id(texts)
        return any(len(t) < 40 and (_UNIT.fullmatch(fold(t)) or is_unit(t)) for t in misfits)

    def is_note(self, texts: Sequence[str]) -> bool:
        """For a row at the end, none of whose cells is a value."""
        filled, width = [text for text in texts if text], len(self._header)
        if self.lacks_id(texts) or _HEADING.match(fold(filled[0])):
            return True
        if counts_rows(filled):
            return True
        short = not self._by_hand and len(texts) < width
        sparse = len(filled) <= max(1, width // 2)
        wordy = any(map(str.isalpha, filled[0])) or not filled[0][0].isdigit()
        return sparse and wordy and (short or bool(_PROSE.match(filled[0][:200])))
