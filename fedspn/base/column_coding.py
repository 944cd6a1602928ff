"""How one column of a client's table spells its values, so that filled cells look the same."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedspn.base.tables.formats.grid import cell_text, fold
from fedspn.base.tables.read.cells import FALSE_WORDS, TRUE_WORDS, CellReader
from spn.encoding import MISSING, Codes, Floats
from spn.model.sampling import numbers_at
from spn.schema import Column, number_text

_MOST_SPELLINGS = 2000


def _styles(column: Column) -> Iterator[tuple[str, ...]]:
    """The ways to write a column. Each has one text for each value."""
    yield column.texts
    if column.type == "boolean":
        for false in column.false_values or ("0",):
            for true in column.true_values or ("1",):
                yield false, true
        yield from zip(FALSE_WORDS, TRUE_WORDS, strict=True)
    elif column.categories:
        yield tuple(each.label or each.value for each in column.categories)
        for place in range(max(len(each.aliases) for each in column.categories)):
            yield tuple((*each.aliases[place:], each.value)[0] for each in column.categories)


def _like(example: object, text: str) -> object:
    """The text as a cell of the example's type, if it can be one."""
    if isinstance(example, bool | np.bool_):
        return text == "true"
    if isinstance(example, int | float | np.number) and text.removeprefix("-").isdecimal():
        return float(text) if isinstance(example, float | np.floating) else int(text)
    return text


class ColumnCoding:
    """Learns from a column's known cells. With none, it gives the schema's own values."""

    def __init__(self, reader: CellReader, decimal: str = ".") -> None:
        self._reader, self._column, self._decimal = reader, reader.column, decimal
        self._seen = Counter[tuple[int, Any]]()

    def see(self, codes: Codes, cells: Iterable[object]) -> None:
        if len(self._seen) < _MOST_SPELLINGS:
            pairs = zip(codes.tolist(), cells, strict=True)
            self._seen.update(pair for pair in pairs if pair[0] != MISSING)

    def cells(self, codes: Codes, quantiles: Floats) -> NDArray[Any]:
        """In a column of numbers, `quantiles` says where in its bin each number is to lie."""
        column = self._column
        if column.bins and any(str(cell) not in column.texts for _, cell in self._seen):
            return self._numbers(codes, quantiles)
        spellings = [self.spelling(code) for code in range(len(column.values))]
        return np.array(spellings, object)[codes]

    def _numbers(self, codes: Codes, quantiles: Floats) -> NDArray[Any]:
        column, known = self._column, [cell for _, cell in self._seen]
        are_whole = all(
            cell_text(cell).removesuffix(".0").lstrip("-").isdecimal() for cell in known
        )
        if are_whole and all(np.diff(np.ceil(column.bins)) >= 1):
            column = column.model_copy(update={"type": "integer"})
        numbers = numbers_at(column, codes, quantiles).tolist()
        if all(isinstance(cell, str) for cell in known):
            mark = column.decimal_char or self._decimal
            numbers = [number_text(number).replace(".", mark) for number in numbers]
        return np.array(numbers, object)

    def spelling(self, code: int) -> object:
        """The commonest cell with this value, or else one in the style of the commonest of all."""
        ranked = [pair for pair, _ in self._seen.most_common()]
        if own := [cell for seen, cell in ranked if seen == code]:
            return own[0]
        if not ranked:
            return self._column.values[code]
        example_code, example = ranked[0]
        written = cell_text(example).removesuffix(".0")
        for style in _styles(self._column):
            if fold(style[example_code]) == fold(written):
                text = style[code]
                if style[example_code] != written:
                    text = text.upper() if written.isupper() else text.capitalize()
                if self._reader.read(cell := _like(example, text)) == code:
                    return cell
        return self._column.texts[code] if isinstance(example, str) else self._column.values[code]
