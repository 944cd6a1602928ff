"""The documented OMOP mapping on synthetic rows in CDM 5.4's tables, against plain Python."""

import datetime as dt
import os
import random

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
TREE = [(DIABETES, TYPE_1), (DIABETES, TYPE_2), (STATIN, TABLET)]
MAPPING = next(block for block in blocks("docs/data.md", "yaml") if "cohort:" in block)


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
    drugs = some([TABLET, OTHER], [-121, -120, 0, 1])
    for concept, when in drugs:
        dates = {"drug_exposure_start_date": day(when), "drug_exposure_end_date": day(when + 30)}
        add("drug_exposure", **own, drug_concept_id=concept, **dates)
    results = []
    for when in rng.sample([-31, -30, -4, 0, 1], 3):
        unit, value = rng.choice(
            [(MICROMOLES, 80), (MICROMOLES, 130), (MILLIGRAMS, 1.5), (0, 7), (MICROMOLES, None)]
        )
        measured = {
            "measurement_date": day(when),
            "unit_concept_id": unit,
            "value_as_number": value,
        }
        add("measurement", **own, measurement_concept_id=CREATININE, **measured)
        if -30 <= when <= 0 and unit and value:
            results.append((when, value * (88.4 if unit == MILLIGRAMS else 1)))
    return [
        entry.year - born >= 60,
        {8532: 0, 8507: 1, 0: -1}[sex],
        any(concept in (DIABETES, TYPE_2) and when <= 0 for concept, when in conditions),
        any(concept == TABLET and -120 <= when <= 0 for concept, when in drugs),
        max(results)[1] >= 100 if results else -1,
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
            for row in own:
                db.execute(tables[name].insert(), row)
    return expected


def dataset(folder, url, mapping):
    schema_of(folder, FIELDS)
    source = {"url": url, "omop": file_of(folder, mapping, "omop.yaml")}
    return Dataset.from_config(DatasetConfig(schema=folder / "s.yaml", sql=source))


def test_one_row_for_each_patient_of_the_cohort(tmp_path):
    if not (url := os.environ.get("FEDSPN_TEST_POSTGRES")):
        pytest.skip("set FEDSPN_TEST_POSTGRES to a scratch database, as .ci/run does")
    expected = filled(url, random.Random(0))
    assert sorted(dataset(tmp_path, url, MAPPING).read(1).tolist()) == sorted(expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("concepts: diabetes", "concepts: sugar", "concept set 'sugar'"),
        ("cdm_schema: cdm", "cdm_schema: a;b", "cdm_schema"),
        ("[0, 30]", "[30, 0]", "FIRST, LAST"),
    ],
)
def test_a_mistake_in_the_mapping_shows_at_the_start(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        dataset(tmp_path, "sqlite://", MAPPING.replace(old, new))
