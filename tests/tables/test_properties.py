"""Random tables come back as they were written, and random bytes cost little."""

import random
import resource
import subprocess
import sys
from bisect import bisect_right

import pytest

from fedspn import InputError
from fedspn.base.schemas.draft import draft_schema
from fedspn.base.tables.detect.layout_without_schema import guess_layout
from fedspn.base.tables.formats.sources import file_grids
from fedspn.base.tables.read.cells import CellReader
from fedspn.base.tables.read.reader import TableReader
from fedspn.base.tables.read.row_by_row import RowByRowReader
from fedspn.base.tables.row_by_row_settings import RowByRowSettings
from spn.schema import Schema
from tests.federation import ROOT
from tests.tables.traits import REFUSED, TRAITS, Export, RandomTable
from tests.tables.writing import LAID_OUT, TYPED, as_text, file_of, saved, schema_of

NEAR_TWINS = [
    ["-", "+", "++", "+/-"],
    ["None", "Mild", "NA", "unknown"],
    ["AA", "Aa", "aa"],
    ["042", "0042", "42", "1.10", "1.1"],
    ["Zürich", "Łódź", "a, b", 'the "old" wing'],
    ["Total", "Mean", "N", "SD"],
]


def random_column(rng, name, typed):
    """Its field, and a function that draws a cell with its code."""
    kind = rng.choice(["boolean", "number", "string", "integer"])
    gaps = [None] if typed or kind == "string" else [None, "NA", "n/a", ".", "NULL", ".a"]
    if kind == "number":
        field = {"bins": sorted({round(rng.uniform(-5, 300), 1) for _ in range(3)})}

        def known():
            x = rng.choice([round(rng.uniform(-9, 400), 2), *field["bins"]])
            forms = [x] if typed else [x, str(x), f" {x} ", f"{x:.6e}", f"{x:.4f}"]
            return rng.choice(forms), bisect_right(field["bins"], x)
    else:
        if kind == "boolean":
            field, forms = {}, [[0, "no", "FALSE", "N", "0.0"], [1, "Yes", "true", "y", "1.0"]]
        elif kind == "integer":
            codes = rng.sample(range(40), 3)
            field = {"categories": [{"value": c, "label": f"level {c}"} for c in codes]}
            forms = [[c, str(c), f"{c}.0", f"Level {c}"] for c in codes]
        else:
            field = {"categories": rng.choice(NEAR_TWINS)}
            forms = [[text, f"{text} "] for text in field["categories"]]

        def known():
            code = rng.randrange(len(forms))
            return forms[code][0] if typed else rng.choice(forms[code]), code

    def draw(first):
        return (rng.choice(gaps), -1) if not first and rng.random() < 0.15 else known()

    return {"name": name, "type": kind, **field}, draw


def random_table(rng, typed):
    columns = [random_column(rng, f"lab_{chr(97 + i)}", typed) for i in range(rng.randint(1, 6))]
    cells = [[draw(not n) for _, draw in columns] for n in range(rng.choice([3, 12, 40]))]
    order = rng.sample(range(len(columns)), len(columns))
    names = [columns[i][0]["name"] for i in order]
    header = [
        "pid",
        *(n if typed else rng.choice([n, n.upper(), n.replace("_", " ")]) for n in names),
    ]
    rows = [[f"P{n:03d}", *(row[i][0] for i in order)] for n, row in enumerate(cells)]
    if not typed:
        blank, figures = [None] * len(header), [1] * len(order)
        above = rng.choice([[], [["Ward export"]], [["Study 7", "v2"], blank]])
        below = rng.choice(
            [[], [["Mean", *figures], ["N", *figures]], [blank, ["Source: the ward book"]]]
        )
        header, *rows = [*above, header, *rows, *below]
    schema = Schema.model_validate({"fields": [field for field, _ in columns]})
    return schema, [header, *rows], [[code for _, code in row] for row in cells]


@pytest.mark.parametrize("form", LAID_OUT | TYPED)
def test_random_tables_come_back(tmp_path, form):
    for seed in range(25):
        schema, rows, codes = random_table(random.Random(f"{form}{seed}"), form in TYPED)
        path = saved(tmp_path, form, rows)
        for as_query in (False, True):
            read = TableReader.of_file(path, schema, keep_empty=as_query).read()
            assert read.tolist() == codes, seed


def check_export(folder, form, seed):
    """Returns the traits that it tried. A seed's table is the same in every format."""
    table, rng = RandomTable(random.Random(seed)), random.Random(f"{form}{seed}")
    possible = [trait for trait, forms in TRAITS.items() if form in forms]
    traits = {trait for trait in possible if trait not in REFUSED and rng.random() < 0.5}
    if seed % 4 == 3:
        refused = [trait for trait in possible if trait in REFUSED]
        traits |= {refused[seed // 4 % len(refused)], rng.choice(refused)}
    export, schema = Export(table, form, traits, rng), schema_of(folder, table.document(traits))
    path = export.write(folder)
    if causes := [REFUSED[trait] for trait in traits & REFUSED.keys()]:
        with pytest.raises(InputError, match="|".join(causes)):
            TableReader.of_file(path, schema).read()
        return traits
    reader = TableReader.of_file(path, schema)
    assert reader.read().tolist() == table.codes, (seed, traits)
    said = "\n".join(reader.remarks()).replace(str(folder), "")
    assert [words for words in export.warnings if words not in said] == [], (seed, traits)
    settings = RowByRowSettings()
    noisy = RowByRowReader(file_grids(path, schema.names, row_by_row=settings), schema, settings)
    assert noisy.read().tolist() == table.codes, (seed, traits)
    return traits


@pytest.mark.parametrize("form", LAID_OUT | TYPED)
def test_any_combination_of_traits_reads_the_same_or_is_refused_with_its_cause(tmp_path, form):
    tried = set().union(*(check_export(tmp_path, form, seed) for seed in range(16)))
    assert tried == {trait for trait, forms in TRAITS.items() if form in forms}


def fuzz(folder):
    rng, outcomes = random.Random(0), []
    pieces = [*"\n\r\t\0,;|\"'<>=+-.%( 019e", "Mean", "1,000", "\N{MINUS SIGN}", "٣", "²", "lab_a"]

    def noise():
        run = "".join(rng.choices(pieces, k=rng.randint(1, 3)))
        return run * rng.choice([1, 1, 1, 1, 5, 300, 20_000])

    for _ in range(300):
        schema, rows, _ = random_table(rng, False)
        for column in schema.fields:
            loose = column.model_copy(update={"bare_number": False})
            for reader in (CellReader(schema, column, None), CellReader(schema, loose, ",")):
                assert -2 <= reader.read(cell := noise() + noise()) < len(column.values)
                assert reader.explain(cell)
        text = as_text(rows, delimiter=rng.choice(",;\t"))
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(text))
            text = text[:place] + noise() + text[place + rng.randint(0, 9) :]
        path = file_of(folder, text)
        for drafting in (False, True):
            try:
                if drafting:
                    Schema.model_validate(draft_schema(guess_layout(file_grids(path)))[0])
                else:
                    TableReader.of_file(path, schema, invalid_as_missing=True).read()
                outcomes.append("read")
            except InputError:
                outcomes.append("refused")
    assert {*outcomes} == {"read", "refused"}


def test_the_parsers_take_any_text_within_a_cap_on_time_and_memory(tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
        resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))

    program = f"import {__name__} as t, pathlib, sys; t.fuzz(pathlib.Path(sys.argv[1]))"
    command = [sys.executable, "-c", program, tmp_path]
    result = subprocess.run(command, cwd=ROOT, preexec_fn=cap, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-2000:]


@pytest.mark.parametrize("form", ["xls", "ods", "sav", "dta", "xpt"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, form):
    schema, rows, _ = random_table(random.Random(1), True)
    path = saved(tmp_path, form, rows + rows[1:] * 30)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 | 1])
    with pytest.raises(InputError, match="damaged"):
        TableReader.of_file(path, schema).read()
