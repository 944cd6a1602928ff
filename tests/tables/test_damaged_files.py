"""No damage to a statistics file ends the process that reads it. All rows are synthetic."""

import struct
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import psutil
import pyreadstat
import pytest

from fedspn import InputError
from tests.tables.writing import file_of, saved, schema_of, values

FIRST_VARIABLE = 176
"""Where an SPSS file's first record of a variable begins."""


@pytest.fixture
def schema(tmp_path):
    return schema_of(tmp_path, "[{name: v, type: integer, categories: [1, 2, 3]}]")


def with_number(content, place, number):
    return content[:place] + struct.pack("<i", number) + content[place + 4 :]


def test_a_file_that_crashes_the_library_is_refused_and_the_next_is_read(tmp_path, schema):
    frame, sound = pd.DataFrame({"v": [1, 2], "w": ["x", "y"]}), tmp_path / "sound.sav"
    pyreadstat.write_sav(frame, sound, variable_value_labels={"v": {1: "1", 2: "2"}})
    content = sound.read_bytes()
    labelled_variable = content.index(struct.pack("<3i", 4, 1, 1)) + 8
    # Either makes pyreadstat 1.3.8 follow a null pointer.
    for place, number in ((FIRST_VARIABLE + 4, 255), (labelled_variable, 0)):
        damaged = file_of(tmp_path, with_number(content, place, number), "damaged.sav")
        with pytest.raises(InputError, match=r"damaged\.sav is damaged"):
            values(damaged, schema)
        assert values(sound, schema) == ["1", "2"]


def test_a_reading_process_that_was_killed_while_idle_is_replaced(tmp_path, schema):
    path = saved(tmp_path, "dta", [["v"], [3], [1]])
    assert values(path, schema) == ["3", "1"]
    children = [c for c in psutil.Process().children() if "readstat" in "".join(c.cmdline())]
    assert children
    for child in children:
        child.kill()
        child.wait()
    assert values(path, schema) == ["3", "1"]


def test_threads_each_get_their_own_file(tmp_path, schema):
    paths = [saved(tmp_path, form, [["v"], [v]]) for v, form in enumerate(("sav", "dta", "xpt"), 1)]
    with ThreadPoolExecutor(2) as pool:
        read = list(pool.map(lambda path: values(path, schema), paths))
    assert read == [["1"], ["2"], ["3"]]
