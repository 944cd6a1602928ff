"""The documented OMOP mapping on synthetic rows in CDM 5.4's tables, against plain Python."""

import datetime as dt
import os
import random
import sqlite3
from contextlib import closing

import pytest
import sqlalchemy as sql
from omop_cdm.regular import cdm54

from fedspn import InputError
from services.party.config import DatasetConfig
from services.party.datasets import Dataset
from tests.documents import blocks
from tests.tables.writing import file_of, schema_of

FIELDS = """[{name: age, type: number, bins: [60]}, {name: sex, categories: [female, male]},
  {name: diabetes, type: boolean}, {name: statin, type: boolean},
  {name: creatinine, type: number, bins: [100]}, {name: dead, type: boolean}]"""
DIABETES, TYPE_1, TYPE_2, STATIN, TABLET, OTHER = 201820, 201254, 201826, 1545958, 1545959, 5
CREATININE, MICROMOLES, MILLIGRAMS = 3016723, 8749, 8840
TREE = [(DIABETES, TYPE_1), (DIABETES, TYPE_2), (STATIN, TABLET), (CREATININE, CREATININE)]
UNDER, AT_MOST, EQUAL, AT_LEAST, OVER = 4171756, 4171754, 4172703, 4171755, 4172704
RESULTS = [
    (MICROMOLES, None, 80, 0),
    (MICROMOLES, EQUAL, 130, 1),
    (MILLIGRAMS, 0, 1.5, 1),
    (MICROMOLES, UNDER, 100, 0),
    (MICROMOLES, AT_MOST, 100, -1),
    (MICROMOLES, AT_LEAST, 100, 1),
    (MILLIGRAMS, OVER, 1, -1),
    (MILLIGRAMS, OVER, 2, 1),
    (0, None, 7, None),
    (None, None, 7, None),
    (MICROMOLES, None, None, None),
]
"""A unit, an operator and a number, and their code with an edge at 100."""
MAPPING = next(block for block in blocks("docs/omop.md", "yaml") if "cohort:" in block)


def patient(rng, person, add):
    """Writes one patient's records, and returns the row that they should give."""
    entry = dt.date(2020, 1, 1) + dt.timedelta(rng.randrange(700))

    def day(days):
        return entry + dt.timedelta(days)

    def some(*choices):
        return [[rng.choice(each) for each in choices] for _ in range(rng.randrange(4))]

    born, sex = rng.randrange(1930, 1990), rng.choice([8532, 8507, 0])
    add("person", person_id=person, gender_concept_id=sex, year_of_birth=born)
    for start in (entry, day(900)):
        add("cohort", cohort_definition_id=7, subject_id=person, cohort_start_date=start)
    own = {"person_id": person}
    followed, died = rng.choice([29, 30, 2000]), rng.choice([None, None, 0, 30, 31])
    period = {
        "observation_period_start_date": day(-999),
        "observation_period_end_date": day(followed),
    }
    add("observation_period", **own, **period)
    if died is not None:
        add("death", **own, death_date=day(died))
    conditions = some([DIABETES, TYPE_1, TYPE_2, OTHER], [-900, 0, 1])
    for concept, when in conditions:
        add(
            "condition_occurrence",
            **own,
            condition_concept_id=concept,
            condition_start_date=day(when),
        )
    drugs = some([TABLET, OTHER], [-121, -120, -91, -90, 0, 1], range(5))
    for concept, when, ending in drugs:
        end = [
            {"drug_exposure_end_date": day(when + 30), "days_supply": 999},
            {"verbatim_end_date": day(when + 30), "days_supply": 1},
            {"days_supply": 31},
            {"days_supply": 2**31 - 1},
            {},
        ][ending]
        dates = {"drug_exposure_start_date": day(when), "drug_exposure_end_date": None} | end
        add("drug_exposure", **own, drug_concept_id=concept, **dates)
    results = []
    for when in rng.sample([-31, -30, -4, 0, 1], 3):
        unit, operator, value, code = rng.choice(RESULTS)
        measured = {
            "measurement_date": day(when),
            "unit_concept_id": unit,
            "value_as_number": value,
            "operator_concept_id": operator,
        }
        add("measurement", **own, measurement_concept_id=CREATININE, **measured)
        if -30 <= when <= 0 and unit and value:
            results.append((when, code))
    return [
        entry.year - born >= 60,
        {8532: 0, 8507: 1, 0: -1}[sex],
        any(concept in (DIABETES, TYPE_2) and when <= 0 for concept, when in conditions),
        any(c == TABLET and (-120 if end < 3 else -90) <= when <= 0 for c, when, end in drugs),
        max(results)[1] if results else -1,
        1 if died in (0, 30) else 0 if followed >= 30 else -1,
    ]


def filled(url, rng):
    tables, rows = {table.name: table for table in cdm54.Base.metadata.tables.values()}, {}
    kinds = {"cohort_definition_id": sql.Integer, "subject_id": sql.Integer}
    kinds |= {"cohort_start_date": sql.Date, "cohort_end_date": sql.Date}
    columns = (sql.Column(name, kind, nullable=False) for name, kind in kinds.items())
    tables["cohort"] = sql.Table("cohort", sql.MetaData("cdm"), *columns)  # omop-cdm lacks it

    def add(name, **values):
        number, table = len(rows.setdefault(name, [])) + 1, tables[name]
        usual = {int: number, dt.date: dt.date(2030, 1, 1)}
        required = {c.name: usual[c.type.python_type] for c in table.c if not c.nullable}
        rows[name].append(required | values)

    expected = [patient(rng, person, add) for person in range(1, 401)]
    add("person", person_id=999)
    add("cohort", cohort_definition_id=8, subject_id=999)
    for above, below in TREE:
        add("concept_ancestor", ancestor_concept_id=above, descendant_concept_id=below)
    places = {table.schema: "cdm" for table in tables.values()}
    engine = sql.create_engine(url, poolclass=sql.NullPool)
    with engine.execution_options(schema_translate_map=places).begin() as db:
        db.exec_driver_sql("DROP SCHEMA IF EXISTS cdm CASCADE; CREATE SCHEMA cdm")
        for name, own in rows.items():  # with no vocabulary, its foreign keys cannot hold
            db.execute(sql.schema.CreateTable(tables[name], include_foreign_key_constraints=[]))
            if name == "drug_exposure":  # as at many sites
                db.exec_driver_sql(f"ALTER TABLE cdm.{name} ALTER {name}_end_date DROP NOT NULL")
            for row in own:
                db.execute(tables[name].insert(), row)
    return expected


def dataset(folder, url, mapping, fields=FIELDS, **more):
    schema_of(folder, fields)
    source = {"url": url, "omop": file_of(folder, mapping, "omop.yaml")}
    return Dataset.from_config(DatasetConfig(schema=folder / "s.yaml", sql=source, **more))


def test_one_row_for_each_patient_of_the_cohort(tmp_path):
    if not (url := os.environ.get("FEDSPN_TEST_POSTGRES")):
        pytest.skip("set FEDSPN_TEST_POSTGRES to a scratch database, as .ci/run does")
    expected = filled(url, random.Random(0))
    site = dataset(tmp_path, url, MAPPING, invalid="missing")
    for codes in (site.read(1), site.read_row_by_row()):
        assert sorted(codes.tolist()) == sorted(expected)


TABLES = {
    "cohort": "cohort_definition_id int, subject_id int, cohort_start_date",
    "person": "person_id int, gender_concept_id int, year_of_birth int",
    "concept_ancestor": "ancestor_concept_id int, descendant_concept_id int",
    "measurement": "person_id int, measurement_id int, measurement_concept_id int, "
    "measurement_date, value_as_number float, unit_concept_id int, operator_concept_id int",
    "drug_exposure": "person_id int, drug_concept_id int, drug_exposure_start_date, "
    "drug_exposure_end_date, days_supply int",
}
GFR = "{take: measurement, concepts: [1], units: {0: 1, 8: 10}}"
DRUG = "{take: drug, concepts: [1], days: [-9, 0]}"


def one_patient(folder, feature, field="type: boolean", tables=TABLES, **rows):
    """In SQLite, with few of the optional columns. Returns the value of x, and the warnings."""
    usual = {"cohort": [(7, 1, "2020-01-20")], "person": [(1, 0, 1950)]}
    with closing(sqlite3.connect(folder / "cdm.db")) as db, db:
        for name, columns in tables.items():
            db.execute(f"CREATE TABLE {name} ({columns})")
            for row in (usual | {"concept_ancestor": [(1, 2)]} | rows).get(name, ()):
                db.execute(f"INSERT INTO {name} VALUES ({','.join('?' * len(row))})", row)
    mapping = f"cohort: {{id: 7}}\ncolumns: {{age: {{take: age}}, x: {feature}}}"
    fields = f"[{{name: age, type: number, bins: [60]}}, {{name: x, {field}}}]"
    site = dataset(folder, f"sqlite:///{folder}/cdm.db", mapping, fields)
    ((_, code),) = site.read(1, reader := site.reader()).tolist()
    assert site.read_row_by_row().tolist() == [[1, code]]
    return [*site.schema.fields[1].texts, "_"][code], "\n".join(reader.remarks())


def gfr(folder, *result, keys="", **rows):
    field = f"type: number, bins: [60, 80]{keys}"
    return one_patient(folder, GFR, field, measurement=[(1, 1, 2, "2020-01-20", *result)], **rows)


@pytest.mark.parametrize(
    ("result", "value"),
    [
        ((60, 0, UNDER), "<60"),
        ((6, 8, UNDER), "<60"),
        ((59, None, AT_MOST), "<60"),
        ((80, "", OVER), ">=80"),
        ((80, 0, AT_LEAST), ">=80"),
        ((60, None, EQUAL), "[60,80)"),
        ((60, 0, ""), "[60,80)"),
        (("", 0, UNDER), "_"),
    ],
)
def test_a_result_is_placed_where_its_whole_range_fits(tmp_path, result, value):
    assert gfr(tmp_path, *result)[0] == value


@pytest.mark.parametrize(
    ("result", "value"),
    [
        ((60, 0, None, "<60"), "<60"),
        ((60, 0, EQUAL, " < 60 mL/min"), "<60"),
        ((None, 0, None, ">=90"), ">=80"),
        ((None, 8, None, ">8,5"), ">=80"),
        ((None, 0, UNDER, "<60"), "<60"),
        ((None, 0, None, ">1,000"), "_"),
        ((None, 0, None, "<LOD"), "_"),
        ((60, 0, None, "60"), "[60,80)"),
        ((None, 0, None, "haemolysed"), "[60,80)"),
    ],
)
def test_a_bound_may_be_only_in_the_sources_text(tmp_path, result, value):
    tables = TABLES | {"measurement": TABLES["measurement"] + ", value_source_value"}
    results = [(1, 1, 2, "2020-01-19", 70, 0, None, "70"), (1, 2, 2, "2020-01-20", *result)]
    field = "type: number, bins: [60, 80]"
    assert one_patient(tmp_path, GFR, field, tables, measurement=results)[0] == value


def test_a_bounds_point_is_decimal_whatever_the_sites_files_have(tmp_path):
    assert gfr(tmp_path, 1.234, 0, UNDER, keys=", decimalChar: ','")[0] == "<60"


@pytest.mark.parametrize(
    ("number", "operator", "message"),
    [(60, OVER, "'>60' could lie in more"), (60, AT_MOST, "'<=60' could"), (9, 55, "operator")],
)
def test_a_result_that_fits_no_one_bin_is_refused(tmp_path, number, operator, message):
    with pytest.raises(InputError, match=message):
        gfr(tmp_path, number, 0, operator)


@pytest.mark.parametrize(
    ("dates", "value"),
    [
        (("2020-01-11", None, None), "true"),
        (("2020-01-10", "", ""), "false"),
        (("2020-01-02", "", 10), "true"),
        (("2020-01-02", None, 9), "false"),
        (("2020-01-02", "2020-01-03", 90), "false"),
        (("2020-01-15", "1900-01-01", None), "true"),
        (("2020-01-20 14:30:00", None, None), "true"),
        ((None, None, None), "_"),
    ],
)
def test_an_absent_date_hides_no_exposure(tmp_path, dates, value):
    assert one_patient(tmp_path, DRUG, drug_exposure=[(1, 2, *dates)])[0] == value


def test_an_empty_vocabulary_is_refused(tmp_path):
    with pytest.raises(InputError, match="concept_ancestor is empty, so 'x'"):
        one_patient(tmp_path, DRUG, concept_ancestor=[])


def test_what_is_passed_over_is_reported(tmp_path):
    cohort = [(7, person, "2020-01-20") for person in (1, 2)]
    rows = {"cohort": cohort, "concept_ancestor": [(2, 2)]}
    rows["measurement"] = [(1, 1, 1, "2020-01-20", 70, 5, None)]
    value, warnings = one_patient(tmp_path, GFR, "type: number, bins: [60]", **rows)
    assert value == "_"
    for words in ("1 cells of x pass over a result with the unit 5", "descendants of 1,", "person"):
        assert words in warnings


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("concepts: diabetes", "concepts: sugar", "concept set 'sugar'"),
        ("cdm_schema: cdm", "cdm_schema: a;b", "cdm_schema"),
        ("8840: 88.4", "8840: -1", "greater than 0"),
        ("8840: 88.4", "8749: 88.4", "'8749' is given again"),
        ("[0, 30]", "[30, 0]", "FIRST, LAST"),
    ],
)
def test_a_mistake_in_the_mapping_shows_at_the_start(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        dataset(tmp_path, "sqlite://", MAPPING.replace(old, new))
