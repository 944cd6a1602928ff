"""Files that Excel and SAS themselves saved, as Debian's R packages ship them for examples."""

import os
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from fedspn.base.tables.formats.grid import Percent
from fedspn.base.tables.formats.sources import file_grids
from tests.tables.test_values import read
from tests.tables.writing import schema_of, values

R_LIBRARY = Path(os.environ.get("FEDSPN_TEST_R_LIBRARY", "/usr/lib/R/site-library"))


def example(name):
    if not (path := R_LIBRARY / name).is_file():
        package = f"r-cran-{name.split('/')[0]}"
        pytest.skip(f"unpack Debian's {package}, and set FEDSPN_TEST_R_LIBRARY as .ci/run does")
    return path


def stored(cell):
    return cell.fraction if isinstance(cell, Percent) else cell


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["clippy", "deaths", "geometry", "type-me"])
def test_a_workbook_saved_by_excel_has_the_cells_that_openpyxl_finds(name):
    path = example(f"readxl/extdata/{name}.xlsx")
    book, grids = openpyxl.load_workbook(path, data_only=True), file_grids(path)
    assert [grid.sheet for grid in grids] == book.sheetnames
    for grid in grids:
        sheet = book[grid.sheet]
        expected = {
            (cell.row, cell.column): str(cell.value) if cell.data_type == "b" else cell.value
            for row in sheet.iter_rows()
            for cell in row
            if cell.value is not None
        }
        merged = {place for each in sheet.merged_cells.ranges for place in each.cells}
        found = {
            (number, column): stored(cell)
            for number, cells in grid.rows()
            for column, cell in enumerate(cells, 1)
            if cell is not None and (number, column) not in merged - set(expected)
        }
        assert found == expected


@pytest.mark.parametrize("form", ["xlsx", "xls"])
def test_a_table_between_notes_in_excels_own_file_gives_its_ten_rows(tmp_path, form):
    path = example(f"readxl/extdata/deaths.{form}")
    fields = "[{name: age, type: number, bins: [70]}, {name: has_kids, type: boolean}]"
    frame = pd.read_excel(path.with_suffix(".xlsx"), sheet_name="arts", header=4, nrows=10)
    pairs = zip(frame["Age"], frame["Has kids"], strict=True)
    expected = [f"{'<' if age < 70 else '>='}70 {str(kids).lower()}" for age, kids in pairs]
    assert values(path, schema_of(tmp_path, fields), sheet="arts") == expected
    assert len(expected) == 10


def test_a_real_sas_file_reads_as_pandas_reads_it(tmp_path):
    path = example("haven/examples/iris.sas7bdat")
    fields = "[{name: sepal_length, type: number, bins: [5.1]}, "
    schema = schema_of(tmp_path, fields + "{name: species, categories: [setosa, versic, virgin]}]")
    frame = pd.read_sas(path, encoding="cp1252")
    pairs = zip(frame["Sepal_Length"], frame["Species"], strict=True)
    expected = [f"{'<' if length < 5.1 else '>='}5.1 {species}" for length, species in pairs]
    assert read(path, schema)[0] == expected
    assert len(expected) == 150
