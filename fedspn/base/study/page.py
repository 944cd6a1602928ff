"""A study's report as one HTML file. Each table carries its own CSV, inside a link."""

import base64
import re

from fedspn.base.presentation import csv, html
from fedspn.base.presentation.content import Presentation, Table

_STYLE = """
body { max-width: 900px }
.fedspn > section { margin-top: 2.5em } .fedspn h2 { border-bottom: 2px solid #1c2430 }
.fedspn section .facts { font-size: .85em; color: #47515f }
.fedspn .figures dd { font-size: 1.2em } .fedspn .download { font-size: .85em; margin-top: -.5em }
.fedspn td, .fedspn th { vertical-align: top; font-variant-numeric: tabular-nums }
.fedspn thead th { border-bottom: 1px solid #1c2430 } .fedspn dd { overflow-wrap: anywhere }
@page { margin: 18mm }
@media print { body { font-size: 10pt; margin: 0; padding: 0 } .fedspn .download { display: none }
  .fedspn .figures, .fedspn .facts { break-inside: avoid } .fedspn .plots { zoom: .85 } }
"""


def _download(part: Presentation, table: Table) -> str:
    name = re.sub(r"[^a-z0-9]+", "-", (table.title or part.title).lower()).strip("-") or "table"
    data = base64.b64encode(csv.render(part, table).encode()).decode()
    link = f'<a download="{name[:80]}.csv" href="data:text/csv;charset=utf-8;base64,{data}">'
    return f'<p class="download">{link}Download as CSV</a></p>'


def report_page(report: Presentation) -> str:
    return html.render(report, _download, _STYLE)
