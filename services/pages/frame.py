"""What every page has."""

from collections.abc import Iterable
from html import escape

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 1060px; margin: 2em auto;
  padding: 0 1em } h1 { margin-bottom: 0 } p, figcaption, dt { color: #4a5565 }
dl, .plots { display: flex; flex-wrap: wrap; gap: 1em 2.5em } .plots { gap: 1.5em }
dd { margin: 0; font-size: 1.6em } figure { margin: 0; width: 320px } figcaption { font-size: .9em }
svg text { font-size: 12px; fill: #4a5565 } .wide { overflow-x: auto }
table { border-collapse: collapse; font-size: .88em; white-space: nowrap }
th, td { padding: .3em .6em; border-bottom: 1px solid #dde2e8; text-align: left }
.warning { color: #1c2430; background: #fdf1e3; border-left: 4px solid #c2571a; padding: .6em 1em }
"""


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    def cells(tag: str, texts: Iterable[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(text))}</{tag}>" for text in texts) + "</tr>"

    lines = [cells("th", header), *(cells("td", row) for row in rows)]
    return f'<div class="wide"><table>{"".join(lines)}</table></div>'


def page(title: str, body: str) -> str:
    """`body` is markup."""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
{body}
</body></html>
"""
