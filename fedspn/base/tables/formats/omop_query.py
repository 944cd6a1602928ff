"""The SQL for an OMOP mapping. A NULL in a record is never evidence that nothing happened."""

from collections.abc import Collection
from typing import Any

import sqlalchemy as sql
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from fedspn.base.tables.formats.omop_mapping import Feature, OmopMapping

_EVENTS = {
    "condition": ("condition_occurrence", "condition_concept_id", "condition_start_date"),
    "drug": ("drug_exposure", "drug_concept_id", "drug_exposure_start_date"),
    "procedure": ("procedure_occurrence", "procedure_concept_id", "procedure_date"),
    "death": ("death", "cause_concept_id", "death_date"),
}
"""Each kind's table, concept and first day."""
OPTIONAL_COLUMNS = {
    "drug": ("drug_exposure", ("verbatim_end_date", "days_supply")),
    "measurement": (
        "measurement",
        ("operator_concept_id", "measurement_datetime", "value_source_value"),
    ),
}
"""By kind: its table, and the columns that the CDM does not require and a site's view may lack."""
_SEXES = {8507: "male", 8532: "female"}
_LONGEST_SUPPLY = 36_500
"""In days. More is a mistake, and could overflow a date."""


class _DaysLater(FunctionElement[Any]):
    inherit_cache = True


@compiles(_DaysLater)
def _days_later(element: _DaysLater, compiler: Any, **options: Any) -> str:
    forms = {"sqlite": "date({0}, {1} || ' days')", "mssql": "DATEADD(day, {1}, {0})"}
    forms |= dict.fromkeys(("mysql", "mariadb"), "ADDDATE({0}, {1})")
    parts = (compiler.process(part, **options) for part in element.clauses)
    return forms.get(compiler.dialect.name, "({0} + {1})").format(*parts)


class _Nullable(FunctionElement[Any]):
    """A column. SQLite imports a CSV file's empty cell as empty text, where others have NULL."""

    inherit_cache = True


@compiles(_Nullable)
def _nullable(element: _Nullable, compiler: Any, **options: Any) -> str:
    column = str(compiler.process(element.clauses, **options))
    return f"NULLIF({column}, '')" if compiler.dialect.name == "sqlite" else column


def _table(name: str, schema: str | None, *columns: str) -> Any:
    return sql.table(name, *map(sql.column, dict.fromkeys(columns)), schema=schema).alias()


def _ancestors(mapping: OmopMapping) -> Any:
    schema = mapping.vocabulary_schema or mapping.cdm_schema
    return _table("concept_ancestor", schema, "ancestor_concept_id", "descendant_concept_id").c


def any_ancestor(mapping: OmopMapping) -> Any:
    """Gives one row, unless `concept_ancestor` is empty."""
    return sql.select(_ancestors(mapping).ancestor_concept_id).limit(1)


def known_concepts(mapping: OmopMapping, concepts: Collection[int]) -> Any:
    """Gives those of the concepts that `concept_ancestor` has."""
    return sql.union(*(sql.select(c).where(c.in_(concepts)) for c in _ancestors(mapping)))


def no_rows_of(mapping: OmopMapping, table: str) -> Any:
    """Gives only the names of the table's columns."""
    everything = sql.select(sql.text("*")).select_from(_table(table, mapping.cdm_schema))
    return everything.where(sql.false())


class _Query:
    def __init__(self, mapping: OmopMapping, absent: Collection[str]) -> None:
        self._mapping, self._absent, given = mapping, absent, mapping.cohort
        columns = "cohort_definition_id", "subject_id", "cohort_start_date"
        cohort = _table(given.table, given.database_schema or mapping.cdm_schema, *columns).c
        entry = sql.func.min(_Nullable(cohort.cohort_start_date))
        self.entries = (
            sql.select(cohort.subject_id, entry.label("entry"))
            .where(cohort.cohort_definition_id == given.id)
            .group_by(cohort.subject_id)
            .subquery()
        )
        self.person = self._cdm("person", "gender_concept_id", "year_of_birth")

    def _cdm(self, name: str, *columns: str) -> Any:
        return _table(name, self._mapping.cdm_schema, "person_id", *columns)

    def _day(self, days: int) -> Any:
        return _DaysLater(self.entries.c.entry, sql.literal_column(f"({days:d})"))

    def _among(self, column: Any, concepts: tuple[int, ...], descendants: bool) -> Any:
        if not descendants:
            return column.in_(concepts)
        tree = _ancestors(self._mapping)
        below = sql.select(tree.descendant_concept_id).where(
            tree.ancestor_concept_id.in_(concepts), tree.descendant_concept_id.is_not(None)
        )
        return sql.or_(column.in_(concepts), column.in_(below))

    def _own(self, feature: Feature, table: Any, concept: str) -> list[Any]:
        """Tests that a record is the patient's, and of the feature's concepts."""
        tests = [table.c.person_id == self.entries.c.subject_id]
        if chosen := self._mapping.concept_set(feature):
            tests.append(self._among(table.c[concept], chosen.concepts, chosen.descendants))
            if chosen.exclude:
                tests.append(~self._among(table.c[concept], chosen.exclude, chosen.descendants))
        return tests

    def _in_window(self, feature: Feature, first: Any, last: Any = None) -> list[Any]:
        """A date may carry a time of day, so the window ends before the next day."""
        start, end = feature.days
        tests = [first < self._day(end + 1)]
        if start is not None:
            days = (first,) if last is None else (first, last)
            tests.append(sql.or_(*(day >= self._day(start) for day in days)))
        return tests

    def _drug_end(self, own: Any) -> Any:
        """As the CDM has an ETL infer it: from the source's own date, or the days' supply."""
        ends: list[Any] = [_Nullable(own.drug_exposure_end_date)]
        if "verbatim_end_date" not in self._absent:
            ends.append(_Nullable(own.verbatim_end_date))
        if "days_supply" not in self._absent:
            more = sql.cast(own.days_supply, sql.Integer) - sql.literal_column("1")
            supplied = _DaysLater(
                own.drug_exposure_start_date, more.self_group(sql.sql.operators.mul)
            )
            ends.append(sql.case((own.days_supply.between(1, _LONGEST_SUPPLY), supplied)))
        return sql.func.coalesce(*ends, own.drug_exposure_start_date)

    def _event(self, feature: Feature) -> Any:
        """That nothing happened after entry is known only of a patient observed so long."""
        name, concept, day = _EVENTS[feature.take]
        table = self._cdm(
            name, concept, day, "drug_exposure_end_date", *OPTIONAL_COLUMNS["drug"][1]
        )
        own, first = self._own(feature, table, concept), _Nullable(table.c[day])
        last = self._drug_end(table.c) if feature.take == "drug" else None
        found = sql.exists().where(*own, *self._in_window(feature, first, last))
        undated = sql.or_(self._day(0).is_(None), sql.exists().where(*own, first.is_(None)))
        if feature.days[1] <= 0:
            return sql.case((found, 1), (~undated, 0))
        start, end = "observation_period_start_date", "observation_period_end_date"
        period = self._cdm("observation_period", start, end).c
        followed = sql.exists().where(
            period.person_id == self.entries.c.subject_id,
            period[start] < self._day(1),
            period[end] >= self._day(feature.days[1]),
        )
        return sql.case((found, 1), (sql.and_(followed, ~undated), 0))

    def _measurement(self, feature: Feature) -> list[Any]:
        concept, day = "measurement_concept_id", "measurement_date"
        more = "measurement_id", "value_as_number", "unit_concept_id"
        table = self._cdm("measurement", concept, day, *more, *OPTIONAL_COLUMNS["measurement"][1])
        own, units = table.c, feature.units or {}
        number = _Nullable(own.value_as_number)
        unit = sql.cast(sql.func.coalesce(own.unit_concept_id, 0), sql.BigInteger)
        factor = sql.case(*((unit == u, sql.literal_column(repr(by))) for u, by in units.items()))
        has_source = "value_source_value" not in self._absent
        source = sql.func.ltrim(own.value_source_value)
        is_bound = sql.or_(*(source.like(f"{sign}%") for sign in "<>"))
        results = [
            *self._own(feature, table, concept),
            *self._in_window(feature, _Nullable(own[day])),
            sql.or_(number.is_not(None), is_bound) if has_source else number.is_not(None),
        ]
        order = [own[day].desc()]
        if "measurement_datetime" not in self._absent:
            untimed = sql.case((own.measurement_datetime.is_(None), 1), else_=0)
            order += [untimed, own.measurement_datetime.desc()]
        order += [own.measurement_id.desc(), own.value_as_number]

        def latest(what: Any) -> Any:
            chosen = sql.select(what).where(*results, unit.in_(units))
            return chosen.order_by(*order).limit(1).scalar_subquery()

        lacks_operator = "operator_concept_id" in self._absent
        return [
            latest(number * factor),
            sql.null() if lacks_operator else latest(own.operator_concept_id),
            latest(sql.case((is_bound, source))) if has_source else sql.null(),
            latest(factor) if has_source else sql.null(),
            sql.select(sql.func.min(unit)).where(*results, ~unit.in_(units)).scalar_subquery(),
        ]

    def columns(self, feature: Feature) -> list[Any]:
        if feature.take == "age":
            born = _Nullable(self.person.c.year_of_birth)
            return [sql.extract("year", self.entries.c.entry) - born]
        if feature.take == "sex":
            return [sql.case(_SEXES, value=self.person.c.gender_concept_id)]
        return (
            self._measurement(feature) if feature.take == "measurement" else [self._event(feature)]
        )


def omop_query(mapping: OmopMapping, absent: Collection[str] = ()) -> Any:
    """A row for each member of the cohort, with the `absent` ones of `OPTIONAL_COLUMNS` unused.

    It has `person_id`, which is NULL for a member whom `person` lacks, and then each feature. A
    measurement takes five cells: its number times its unit's factor, its operator, the source's
    text if that is a bound, the factor, and a unit that was passed over.
    """
    query = _Query(mapping, absent)
    columns = (each for feature in mapping.columns.values() for each in query.columns(feature))
    joined = query.entries.outerjoin(
        query.person, query.person.c.person_id == query.entries.c.subject_id
    )
    labelled = (each.label(f"c{place}") for place, each in enumerate(columns))
    return sql.select(query.person.c.person_id, *labelled).select_from(joined)
