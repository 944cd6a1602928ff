"""A presentation as HTML, with no script and nothing to fetch. All text is escaped.

The consoles' style sheet knows the same class names as the style here.
"""

from collections.abc import Callable, Mapping, Sequence
from html import escape

from fedspn.base.presentation import svg
from fedspn.base.presentation.content import Plot, Presentation, Table

TableFooter = Callable[[Presentation, Table], str]
"""Returns markup to put under one of a presentation's tables."""
_MOST_UNFOLDED_ROWS = 12
_STYLE = """
.fedspn dl { margin: 1em 0 } .fedspn dd { margin: 0 } .fedspn dt { font-weight: 600 }
.fedspn .facts div { display: grid; grid-template-columns: 11em 1fr; gap: 1em }
.fedspn .figures, .fedspn .plots { display: flex; flex-wrap: wrap; gap: 1em 2.5em }
.fedspn .figures dd { font-size: 1.6em } .fedspn .scroll { overflow-x: auto; margin: 1em 0 }
.fedspn figure { margin: 0; width: min-content } .fedspn figcaption { font-size: .9em }
.fedspn table { border-collapse: collapse; font-size: .9em }
.fedspn th, .fedspn td { padding: .3em .6em; border-bottom: 1px solid #dde2e8; text-align: left }
.fedspn .notice { color: #1c2430; background: #fdf1e3; border-left: 4px solid #c2571a;
  padding: .1em 1em; margin: 1em 0 }
"""
_PAGE_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 1060px; margin: 2em auto;
  padding: 0 1em }
@media print { figure, tr, h2, h3, h4, .notice { break-inside: avoid }
  h2, h3, h4 { break-after: avoid } table:not(:has(tr:nth-child(16))) { break-inside: avoid }
  .fedspn .scroll { overflow: visible } }
"""


def _heading(text: str, level: int) -> str:
    level = min(level, 6)
    return f'<h{level} class="words">{escape(text)}</h{level}>'


def _warning(text: str) -> str:
    words = f'<p class="words"><strong>Warning:</strong> {escape(text)}</p>'
    return f'<div class="notice wait" role="alert">{words}</div>'


def _note(text: str) -> str:
    return f'<p class="quiet words">{escape(text)}</p>'


def _named(values: Mapping[str, str], list_class: str, entry_class: str) -> str:
    entries = "".join(
        f'<div class="{entry_class}"><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>'
        for name, value in values.items()
    )
    return f'<dl class="{list_class}">{entries}</dl>' if entries else ""


def _row(cells: Sequence[str]) -> str:
    first, *others = map(escape, cells)
    rest = "".join(f"<td>{cell}</td>" for cell in others)
    if first:
        return f'<tr class="first"><th scope="row">{first}</th>{rest}</tr>'
    return f'<tr class="rest"><td></td>{rest}</tr>'


def _table(table: Table, under: str, level: int) -> str:
    """`under` is the title above it, which it does not repeat."""
    header = "".join(
        f'<th scope="col">{escape(cell)}</th>' if cell else "<td></td>" for cell in table.header
    )
    label = escape(table.title or under)
    markup = (
        f'<div class="scroll" role="group" aria-label="{label}" tabindex="0"><table>'
        f"<thead><tr>{header}</tr></thead><tbody>{''.join(map(_row, table.rows))}</tbody>"
        "</table></div>"
    )
    if table.note:
        markup += _note(table.note)
    if table.is_appendix and len(table.rows) > _MOST_UNFOLDED_ROWS:
        return f"<details><summary>{label}</summary>{markup}</details>"
    if table.title in ("", under):
        return markup
    return _heading(table.title, level) + markup


def _figure(plot: Plot, level: int) -> str:
    caption = f"<figcaption>{escape(plot.caption)}</figcaption>" if plot.caption else ""
    return f'<figure class="card">{_heading(plot.title, level)}{svg.render(plot)}{caption}</figure>'


def body(presentation: Presentation, level: int = 1, footer: TableFooter | None = None) -> str:
    """All but the title, for a page that shows that in a heading of this level."""
    below = level + 1
    parts = [
        *map(_warning, presentation.warnings),
        _named(presentation.facts, "card facts", "words"),
        _named(presentation.figures, "figures", "card"),
    ]
    if presentation.plots:
        figures = "".join(_figure(plot, below) for plot in presentation.plots)
        parts.append(f'<div class="plots">{figures}</div>')
    for table in presentation.tables:
        parts.append(_table(table, presentation.title, below))
        if footer:
            parts.append(footer(presentation, table))
    parts += map(_note, presentation.notes)
    for section in presentation.sections:
        content = _heading(section.title, below) + body(section, below, footer)
        parts.append(f"<section>{content}</section>")
    return "\n".join(part for part in parts if part)


def notebook(presentation: Presentation) -> str:
    """It takes the notebook's own font and colours."""
    content = _heading(presentation.title, 3) + body(presentation, 3)
    return f'<div class="fedspn"><style>{_STYLE}</style>{content}</div>'


def render(presentation: Presentation, footer: TableFooter | None = None, style: str = "") -> str:
    """A page that stands alone. `style` has more rules for its style sheet."""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(presentation.title)}</title><style>{_STYLE}{_PAGE_STYLE}{style}</style></head>
<body><main class="fedspn">
{_heading(presentation.title, 1)}
{body(presentation, footer=footer)}
</main></body></html>
"""
