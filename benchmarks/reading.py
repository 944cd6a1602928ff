"""Processor time and peak memory to read a synthetic table in each format, at two sizes.

Run it with `python -m benchmarks.reading`.
"""

import multiprocessing
import re
import tempfile
import time
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from fedspn.base.tables.read.reader import TableReader
from spn.schema import Schema

_FORMATS, _ROWS, _BLOCK_ROWS, _COLUMNS = (
    ("csv", "csv.gz", "parquet", "xlsx", "ods"),
    10_000,
    500,
    20,
)
_NAMES = [f"lab_{place}" for place in range(_COLUMNS)]
_SHEETS = {
    "xlsx": ("xl/worksheets/sheet1.xml", b"</row>"),
    "ods": ("content.xml", b"</table:table-row>"),
}
"""The part with the cells, and how a row ends in it."""


def _write(path: Path, form: str, rows: int) -> None:
    import pandas as pd

    cells = np.random.default_rng(0).uniform(0, 99, (rows, _COLUMNS)).round(1)
    frame = pd.DataFrame(cells, columns=_NAMES)
    if form == "parquet":
        frame.to_parquet(path)
    elif form not in _SHEETS:
        frame.to_csv(path, index=False)
    else:  # their writers are slow, so one block of rows is repeated
        block = path.with_stem("block")
        with pd.ExcelWriter(block, engine="odf" if form == "ods" else "openpyxl") as writer:
            frame[:_BLOCK_ROWS].to_excel(writer, index=False)
        sheet, row_end = _SHEETS[form]
        with zipfile.ZipFile(block) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
            for name in old.namelist():
                text = old.read(name)
                if name == sheet:
                    text = re.sub(rb'<row r="[0-9]+"', b"<row", text)
                    first, last = (find(row_end) + len(row_end) for find in (text.find, text.rfind))
                    text = text[:first] + text[first:last] * (rows // _BLOCK_ROWS) + text[last:]
                new.writestr(name, text)


def _read(path: Path, rows: int) -> str:
    fields = [{"name": name, "type": "number", "bins": [30, 60]} for name in _NAMES]
    schema, process, peak, seen = Schema.model_validate({"fields": fields}), psutil.Process(), 0, 0
    start = time.process_time()
    for chunk in TableReader.of_file(path, schema).chunks():
        seen, peak = seen + len(chunk.codes), max(peak, process.memory_info().rss)
    assert seen == rows
    return f"{time.process_time() - start:.1f} s, {peak / 1e6:.0f} MB"


def main() -> None:
    print(f"| Format | {_ROWS:,} rows | {10 * _ROWS:,} rows |\n|---|---|---|")
    fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as folder, fresh:
        for form in _FORMATS:
            path, results = Path(folder, f"table.{form}"), []
            for rows in (_ROWS, 10 * _ROWS):
                _write(path, form, rows)
                results.append(fresh.submit(_read, path, rows).result())
            print(f"| {form} | {' | '.join(results)} |", flush=True)


if __name__ == "__main__":
    main()
