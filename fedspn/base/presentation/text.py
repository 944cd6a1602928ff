"""A presentation as text for a terminal."""

from collections.abc import Iterator, Sequence

from fedspn.base.presentation.content import Presentation


def printable(text: object) -> str:
    """Other people's words must not move the cursor, start a line, or reorder what is shown."""
    words = str(text)
    if words.isprintable():
        return words
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in words)


def aligned(rows: Sequence[Sequence[object]]) -> list[str]:
    """Rows in columns. They are never wrapped or cut, so that they can be searched and copied."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _paragraphs(part: Presentation) -> Iterator[list[str]]:
    yield [printable(part.title), *aligned(list(part.facts.items()))]
    yield [f"Warning: {printable(warning)}" for warning in part.warnings]
    yield aligned(list(part.figures.items()))
    for table in part.tables:
        if table.is_appendix:
            continue
        lines = aligned([table.header, *table.rows])
        if table.title not in ("", part.title):
            lines.insert(0, printable(table.title))
        if table.note:
            lines.append(printable(table.note))
        yield lines
    yield list(map(printable, part.notes))


def render(presentation: Presentation) -> str:
    """Everything but the plots and the appendices."""
    paragraphs = (lines for part in presentation.with_sections() for lines in _paragraphs(part))
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)
