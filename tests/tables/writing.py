"""One table, saved in each format by that format's own library."""

import csv
import gzip
import io

import openpyxl
import pandas as pd
import pyreadstat
import xlwt
import yaml

from fedspn.base.schemas.load import load_schema
from fedspn.base.tables.read.reader import TableReader


def as_text(rows, **dialect):
    csv.writer(buffer := io.StringIO(), **dialect).writerows(rows)
    return buffer.getvalue()


def _xlsx(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


def _xls(path, rows):
    sheet = (book := xlwt.Workbook()).add_sheet("Data")
    for number, row in enumerate(rows):
        for place, cell in enumerate(row):
            if cell is not None:
                sheet.write(number, place, cell)
    book.save(path)


def _frame(rows):
    return pd.DataFrame(rows[1:], columns=rows[0])


def _ods(path, rows):
    rows = [row + [None] * (max(map(len, rows)) - len(row)) for row in rows]
    pd.DataFrame(rows, dtype=object).to_excel(path, engine="odf", header=False, index=False)


LAID_OUT = {
    "csv": lambda path, rows: path.write_bytes(as_text(rows).encode()),
    "tsv": lambda path, rows: path.write_bytes(as_text(rows, delimiter="\t").encode("utf-16")),
    "gz": lambda path, rows: path.write_bytes(gzip.compress(as_text(rows, delimiter="|").encode())),
    "xlsx": _xlsx,
    "xls": _xls,
    "ods": _ods,
}
TYPED = {
    "parquet": lambda path, rows: _frame(rows).to_parquet(path),
    "sav": lambda path, rows: pyreadstat.write_sav(_frame(rows), path),
    "zsav": lambda path, rows: pyreadstat.write_sav(_frame(rows), path, compress=True),
    "dta": lambda path, rows: pyreadstat.write_dta(_frame(rows), path),
    "xpt": lambda path, rows: pyreadstat.write_xport(_frame(rows), path),
}


def saved(folder, form, rows):
    (LAID_OUT | TYPED)[form](path := folder / f"table.{form}", rows)
    return path


def with_members(path, tables, version=5):
    """A SAS transport file with several data sets, as PROC COPY writes one."""
    parts = []
    for name, rows in tables.items():
        pyreadstat.write_xport(_frame(rows), path, table_name=name, file_format_version=version)
        parts.append(path.read_bytes()[240 if parts else 0 :])
    path.write_bytes(b"".join(parts))
    return path


def file_of(folder, content, name="table.csv"):
    (path := folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def schema_of(folder, document):
    """A list of fields, or a whole schema, as YAML text or as it would be loaded."""
    text = document if isinstance(document, str) else yaml.safe_dump(document)
    return load_schema(file_of(folder, f"fields: {text}" if text[0] == "[" else text, "s.yaml"))


def values(path, schema, **options):
    """Each row as a line, with its values' texts, and `_` for a missing cell."""
    texts = [(*column.texts, "_") for column in schema.fields]
    rows = TableReader.of_file(path, schema, **options).read()
    return [" ".join(own[code] for own, code in zip(texts, row, strict=True)) for row in rows]
