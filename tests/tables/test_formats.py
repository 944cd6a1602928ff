"""A format is told by its content, what a sheet hides is reported, and limits hold."""

import bz2
import gc
import gzip
import io
import lzma
import pickle
import sqlite3
import tarfile
import tempfile
import zipfile
from collections import Counter
from contextlib import closing
from datetime import datetime, time, timedelta

import openpyxl
import pandas as pd
import pytest
import xlwt
from odf import opendocument, style, table, text
from openpyxl.cell.rich_text import CellRichText, InlineFont, TextBlock
from openpyxl.utils.datetime import MAC_EPOCH

from fedspn import InputError
from fedspn.base.schemas.draft import draft_schema
from fedspn.base.tables.detect.layout_without_schema import guess_layout
from fedspn.base.tables.formats import limits
from fedspn.base.tables.formats.sources import file_grids
from tests.tables.test_layouts import CODES, HEADER, ROWS, SCHEMA, read
from tests.tables.test_row_by_row import rows_of
from tests.tables.writing import as_text, file_of, saved

TABLE = [HEADER, *ROWS]
FRAME = pd.DataFrame(ROWS, columns=HEADER)


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def edited(path, *changes):
    """The workbook, with each of these texts replaced in its XML."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for old, new in changes:
        assert any(old.encode() in content for content in members.values()), old
        members = {name: own.replace(old.encode(), new.encode()) for name, own in members.items()}
    return file_of(path.parent, zipped(members), path.name)


def assert_reads(path):
    """With and without noise."""
    assert read(path)[0] == CODES
    assert rows_of(path, SCHEMA) == Counter(map(tuple, CODES))


PACKED = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda content: lzma.compress(content, preset=0),
    "zip": lambda content: zipped({"a/b.txt": content, "__MACOSX/a/._b.txt": "x", "README": "x"}),
    "gzip in zip": lambda content: zipped({"b": gzip.compress(content), "c": "%PDF-1.4"}),
}


@pytest.mark.parametrize("form", ["tsv", "xlsx", "xls", "ods", "parquet", "sav", "dta", "xpt"])
def test_every_format_reads_in_every_packing_and_leaves_no_copy(tmp_path, monkeypatch, form):
    content = saved(tmp_path, form, TABLE).read_bytes()
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    for pack in PACKED.values():
        assert_reads(file_of(tmp_path, pack(content), "export.csv"))
        with pytest.raises(InputError, match=r"export.csv.* damaged"):
            read(file_of(tmp_path, pack(content)[:-30], "export.csv"))
    if any(scratch.iterdir()):
        gc.collect()
    assert not any(scratch.iterdir())


def _tar():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        archive.addfile(tarfile.TarInfo("patients.csv"))
    return buffer.getvalue()


def _sqlite():
    with closing(sqlite3.connect(":memory:")) as database:
        FRAME.to_sql("patients", database)
        return database.serialize()


def _feather():
    FRAME.to_feather(buffer := io.BytesIO())
    return buffer.getvalue()


def _text_document():
    opendocument.OpenDocumentText().save(buffer := io.BytesIO())
    return buffer.getvalue()


OTHER_KINDS = [
    ("HTML", FRAME.to_html().encode()),
    ("HTML", f"\n<!DOCTYPE html>\n<html>{FRAME.to_html()}".encode("utf-16")),
    ("XML", FRAME.to_xml(parser="etree").encode()),
    ("Excel 2003", b'<?xml version="1.0"?>\n<?mso-application progid="Excel.Sheet"?>\n<Workbook>'),
    ("JSON", FRAME.to_json(orient="records", indent=1).encode()),
    ("JSON", FRAME.to_json(orient="records", lines=True).encode()),
    ("PDF", b"%PDF-1.7\n%\xe2\xe3\n"),
    ("SQLite", _sqlite()),
    ("Feather", _feather()),
    ("pickle", pickle.dumps(ROWS)),
    ("RDS", b"X\n\0\0\0\x03\0\x04\x03\x01"),
    ("tar", _tar()),
    ("schema", b"# a draft\nfields:\n- name: age\n"),
    ("Word", zipped({"[Content_Types].xml": "", "word/document.xml": ""})),
    ("xlsb", zipped({"[Content_Types].xml": "", "xl/workbook.bin": ""})),
    ("OpenDocument text", _text_document()),
    ("password", b"\xd0\xcf\x11\xe0" + bytes(600) + "EncryptedPackage".encode("utf-16-le")),
    ("2 files, such as 'a.csv', 'b.csv'", zipped({"a.csv": "age\n1", "b.csv": "age\n2"})),
    ("no table in it", zipped({})),
    ("is not text", bytes(range(256)) * 4),
]


@pytest.mark.parametrize(("kind", "content"), OTHER_KINDS, ids=[kind for kind, _ in OTHER_KINDS])
def test_a_file_of_another_kind_is_named_for_what_it_is(tmp_path, kind, content):
    for pack in (bytes, gzip.compress, lambda content: zipped({"table.csv": content})):
        with pytest.raises(InputError) as refusal:
            read(file_of(tmp_path, pack(content), "export.xls"))
        assert kind in str(refusal.value).replace(str(tmp_path), "")


@pytest.mark.parametrize("heading", ["PAR1", "[id]", "<id>", "BZh9", "ORC", "{id}", "PK", "MZ"])
def test_a_heading_is_not_taken_for_a_signature(tmp_path, heading):
    assert_reads(saved(tmp_path, "csv", [[heading, *HEADER[1:]], *ROWS]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
def test_nul_bytes_and_inner_marks_pad_cells(tmp_path, encoding):
    rows = [
        [*HEADER, *"abcdef"],
        *([name, f"{age}\0\0", sbp, *"\0" * 6] for name, age, sbp in ROWS),
    ]
    if encoding != "utf-16-be":
        lines = "".join("\t".join(map(str, row)) + "\r\n" for row in rows)
        assert_reads(file_of(tmp_path, (lines + "\0" * 99).encode(encoding)))
    marked = "".join("\ufeff" + "\ufeff;\ufeff".join(f'"{c}"' for c in row) + "\n" for row in TABLE)
    assert_reads(file_of(tmp_path, marked.encode(encoding)))


def test_a_nul_byte_inside_a_number_is_not_dropped(tmp_path):
    with pytest.raises(InputError, match=r"1\\x005"):
        read(file_of(tmp_path, "age,sbp\n60,1\x005\n"))


def test_a_strict_workbook_reads(tmp_path):
    old, new = "http://schemas.openxmlformats.org", "http://purl.oclc.org/ooxml"
    changes = [
        (f"{old}/spreadsheetml/2006/main", f"{new}/spreadsheetml/main"),
        (f"{old}/officeDocument/2006/relationships", f"{new}/officeDocument/relationships"),
    ]
    assert_reads(edited(saved(tmp_path, "xlsx", TABLE), *changes))


@pytest.mark.parametrize("iso_dates", [False, True])
def test_cells_of_xlsx_read_as_openpyxl_reads_them(tmp_path, iso_dates):
    book = openpyxl.Workbook(iso_dates=iso_dates)
    book.epoch = MAC_EPOCH
    rich = CellRichText("plain ", TextBlock(InlineFont(b=True), "bold"))
    book.active.append([1, -2.5, 1e-20, 10**15, " a&<b>\n", None, "Łódź", "#N/A", rich, "007"])
    book.active.append([datetime(2020, 2, 29, 12), time(8, 30), timedelta(days=3, hours=2)])
    book.save(path := tmp_path / "t")
    with path.open("rb") as file:
        first, second = openpyxl.load_workbook(file).active.values
    assert list(file_grids(path)[0].rows()) == [(1, list(first)), (2, list(second[:3]))]


def _hiding_xlsx(path):
    sheet = (book := openpyxl.Workbook()).active
    for row in TABLE:
        sheet.append(row)
    for number in (4, 6, 40):
        sheet.row_dimensions[number].hidden = True
    sheet.column_dimensions["C"].hidden = sheet.column_dimensions["F"].hidden = True
    book.create_sheet("Old").sheet_state = "veryHidden"
    book.save(path)


def _hiding_xls(path):
    sheet = (book := xlwt.Workbook()).add_sheet("Data")
    for number, row in enumerate(TABLE):
        for place, cell in enumerate(row):
            sheet.write(number, place, cell)
    for each in (*map(sheet.row, (3, 5, 39)), *map(sheet.col, (2, 5))):
        each.hidden = True
    book.add_sheet("Old").visibility = 1
    book.save(path)


def _hiding_ods(path):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Data")
    sheet.addElement(table.TableColumn(numbercolumnsrepeated=2))
    sheet.addElement(table.TableColumn(numbercolumnsrepeated=4, visibility="collapse"))
    for number, cells in enumerate(TABLE):
        row = table.TableRow(visibility={3: "filter", 5: "collapse"}.get(number, "visible"))
        for cell in cells:
            row.addElement(own := table.TableCell())
            own.addElement(text.P(text=str(cell)))
        sheet.addElement(row)
    sheet.addElement(table.TableRow(visibility="filter", numberrowsrepeated=1_000_000))
    book.automaticstyles.addElement(hiding := style.Style(name="ta2", family="table"))
    hiding.addElement(style.TableProperties(display="false"))
    book.spreadsheet.addElement(sheet)
    book.spreadsheet.addElement(table.Table(name="Old", stylename=hiding))
    book.save(path)


@pytest.mark.parametrize("write", [_hiding_xlsx, _hiding_xls, _hiding_ods])
def test_what_a_workbook_hides_is_reported(tmp_path, write):
    write(path := tmp_path / "t")
    assert_reads(path)
    review = "\n".join(draft_schema(guess_layout(file_grids(path)))[1])
    for said in (read(path)[1], read(path, keep_empty=True)[1], review):
        assert "filtered out were read like the others (2), and the first is row 4" in said
        assert "hidden columns were read like the others: C\n" in said + "\n"
        assert "hidden sheets were not read: 'Old'" in said


def test_a_table_on_a_hidden_sheet_is_pointed_to(tmp_path):
    book = openpyxl.load_workbook(path := saved(tmp_path, "xlsx", TABLE))
    book.active = book.create_sheet("Cover")
    book["Sheet"].sheet_state = "hidden"
    book.save(path)
    with pytest.raises(InputError, match="hidden sheets were not read: 'Sheet'"):
        read(path)
    assert read(path, sheet="Sheet")[0] == CODES


def test_values_under_a_merge_are_read_and_reported(tmp_path):
    merges = '</sheetData><mergeCells><mergeCell ref="A1:XFD1048576"/></mergeCells>'
    assert_reads(path := edited(saved(tmp_path, "xlsx", TABLE), ("</sheetData>", merges)))
    assert "merged cells hide" in read(path)[1]


def test_formatting_and_merges_that_span_a_sheet_cost_nothing(tmp_path):
    merges = '<mergeCells><mergeCell ref="A10:XFD1048576"/></mergeCells>'
    note = '<row r="10"><c r="A10" t="inlineStr"><is><t>Source: the ward</t></is></c></row>'
    path = edited(
        saved(tmp_path, "xlsx", TABLE),
        ("</row>", '<c r="XFD1" s="0"/></row>'),
        ("</sheetData>", f'{note}<row r="1048576"><c r="XFD1048576"/></row></sheetData>{merges}'),
    )
    assert_reads(path)
    assert sum(len(cells) for _, cells in file_grids(path)[0].rows()) == 28


@pytest.mark.parametrize(
    ("limit", "line"),
    [
        ("a line", "x" * (limits.MAX_LINE + 1)),
        ("a cell", "P9,60," + "1" * (limits.MAX_CELL + 1)),
        ("columns", "1," * limits.MAX_FILE_COLUMNS + "1"),
    ],
    ids=["line", "cell", "columns"],
)
def test_a_line_past_a_limit_is_refused_by_name_and_a_noisy_job_leaves_it_out(
    tmp_path, limit, line
):
    path = file_of(tmp_path, as_text(TABLE[:4]) + line + "\n" + as_text(TABLE[4:]))
    with pytest.raises(InputError, match=f"the limit for {limit}"):
        read(path)
    assert rows_of(path, SCHEMA) == Counter(map(tuple, CODES))
    with pytest.raises(InputError, match=f"the limit for {limit}"):
        guess_layout(file_grids(file_of(tmp_path, line)))


def test_a_long_note_reads(tmp_path):
    rows = [[*HEADER, "note"], *([*row, "so, " * 70_000 * (row is ROWS[2])] for row in ROWS)]
    assert_reads(saved(tmp_path, "tsv", rows))


@pytest.mark.parametrize("form", ["xlsx", "ods"])
def test_a_cell_past_the_limit_fails_no_noisy_job(tmp_path, form):
    path = edited(saved(tmp_path, form, TABLE), (">P3<", f">{'x' * (limits.MAX_CELL + 1)}<"))
    with pytest.raises(InputError, match="the limit for a cell"):
        read(path)
    assert rows_of(path, SCHEMA) == Counter(map(tuple, CODES))


def test_the_expanded_size_is_limited_however_it_comes_about(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_ALWAYS_ALLOWED", 1_000_000)
    far = '<row r="900"><c r="XFD900"><v>1</v></c></row></sheetData>'
    repeated = '<table:table-row table:number-rows-repeated="1000000">'
    for make in (
        lambda: edited(
            saved(tmp_path, "xlsx", TABLE), ("<sheetData>", "<sheetData>" + " " * 10**6)
        ),
        lambda: edited(saved(tmp_path, "xlsx", TABLE), ("</sheetData>", far)),
        lambda: edited(saved(tmp_path, "ods", TABLE), ("<table:table-row>", repeated)),
        lambda: file_of(tmp_path, gzip.compress(b"PAR1" + bytes(2_000_000))),
    ):
        with pytest.raises(InputError, match="the limit on expanded size"):
            read(make())
