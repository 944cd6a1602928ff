import numpy as np

from benchmarks.cases import Case
from fedspn.base.schemas.load import load_schema
from fedspn.base.tables.read.reader import TableReader

SCHEMA = """
fields:
  - {name: lettered, type: boolean, trueValues: ["Y"], falseValues: ["N"]}
  - {name: numbered, type: boolean, trueValues: ["1"], falseValues: ["2"]}
  - {name: plain, type: boolean}
  - {name: age, type: number, bins: [50]}
"""


def test_a_benchmarks_site_files_read_back_as_its_rows(tmp_path):
    (tmp_path / "schema.yaml").write_text(SCHEMA)
    rows = np.random.default_rng(0).integers(-1, 2, (60, 4)).astype(np.int16)
    rows[:, -1] = abs(rows[:, -1])
    (file,), schema = Case(load_schema(tmp_path / "schema.yaml"), [rows], rows).write(tmp_path)
    assert (TableReader.of_file(file, load_schema(schema)).read() == rows).all()
