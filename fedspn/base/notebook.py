"""How results look in a notebook: plain tables, which take its style. All text is escaped."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape


def _cell(tag: str, value: object) -> str:
    text = f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)
    return f'<{tag} style="text-align:left">{escape(text)}</{tag}>'


def table(caption: str, header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    """The first cell of each line is its heading."""
    head = f"<thead><tr>{''.join(_cell('th', text) for text in header)}</tr></thead>"
    body = "".join(
        f"<tr>{_cell('th', first)}{''.join(_cell('td', value) for value in rest)}</tr>"
        for first, *rest in lines
    )
    title = f'<caption style="caption-side:top;text-align:left">{escape(caption)}</caption>'
    return f"<table>{title}{head * bool(header)}<tbody>{body}</tbody></table>"


def warnings(texts: Iterable[str]) -> str:
    return "".join(f'<p role="alert"><b>Warning:</b> {escape(text)}</p>' for text in texts)


def facts(caption: str, values: Mapping[str, object]) -> str:
    return table(caption, (), (pair for pair in values.items() if pair[1] not in (None, "")))
