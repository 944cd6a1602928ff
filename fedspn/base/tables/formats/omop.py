"""One row for each patient of a cohort, from tables in the OMOP Common Data Model 5.4."""

from typing import Annotated, Any, Literal, Self

import sqlalchemy as sql
from pydantic import Field, model_validator
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from fedspn.base.files import Settings

_Name = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_$]*$")]
_EVENTS = {
    "condition": (
        "condition_occurrence",
        "condition_concept_id",
        "condition_start_date",
        "condition_start_date",
    ),
    "drug": (
        "drug_exposure",
        "drug_concept_id",
        "drug_exposure_start_date",
        "drug_exposure_end_date",
    ),
    "procedure": (
        "procedure_occurrence",
        "procedure_concept_id",
        "procedure_date",
        "procedure_date",
    ),
    "death": ("death", "cause_concept_id", "death_date", "death_date"),
}
"""Each kind's table, concept, first day and last day."""
_SEXES = {8507: "male", 8532: "female"}


class ConceptSet(Settings):
    concepts: tuple[int, ...] = Field(min_length=1)
    descendants: bool = True
    exclude: tuple[int, ...] = ()


class Feature(Settings):
    take: Literal["age", "sex", "condition", "drug", "procedure", "measurement", "death"]
    concepts: str | tuple[int, ...] | None = None
    """A concept set's name, or concepts with their descendants."""
    days: tuple[int | None, int] = (None, 0)
    """From the day of entry, with both ends included. None reaches back for ever."""
    units: dict[int, float] | None = None
    """For a measurement: the unit concepts that count, each with its factor."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.take in ("age", "sex") and self.model_fields_set != {"take"}:
            raise ValueError(f"{self.take} takes no other key")
        if self.take not in ("age", "sex", "death") and not self.concepts:
            raise ValueError(f"a {self.take} needs concepts")
        if (self.take == "measurement") != bool(self.units):
            raise ValueError("a measurement, and only that, needs units, such as {8876: 1}")
        if self.days[0] is not None and self.days[0] > self.days[1]:
            raise ValueError("days must be [FIRST, LAST]")
        return self


class Cohort(Settings):
    id: int
    table: _Name = "cohort"
    database_schema: _Name | None = Field(default=None, alias="schema")


class OmopMapping(Settings):
    cdm_schema: _Name | None = None
    vocabulary_schema: _Name | None = None
    cohort: Cohort
    concept_sets: dict[str, ConceptSet] = Field(default_factory=dict)
    columns: dict[str, Feature] = Field(min_length=1)

    @model_validator(mode="after")
    def _sets_exist(self) -> Self:
        for name, feature in self.columns.items():
            if isinstance(feature.concepts, str) and feature.concepts not in self.concept_sets:
                raise ValueError(
                    f"{name} uses the concept set {feature.concepts!r}, and there is none"
                )
        return self


class _DaysLater(FunctionElement[Any]):
    inherit_cache = True


@compiles(_DaysLater)
def _days_later(element: _DaysLater, compiler: Any, **options: Any) -> str:
    forms = {"sqlite": "date({0}, {1} || ' days')", "mssql": "DATEADD(day, {1}, {0})"}
    forms |= dict.fromkeys(("mysql", "mariadb"), "ADDDATE({0}, {1})")
    parts = (compiler.process(part, **options) for part in element.clauses)
    return forms.get(compiler.dialect.name, "({0} + {1})").format(*parts)


def _table(name: str, schema: str | None, *columns: str | None) -> Any:
    return sql.table(name, *map(sql.column, set(filter(None, columns))), schema=schema).alias()


class _Query:
    def __init__(self, mapping: OmopMapping) -> None:
        self._mapping, given = mapping, mapping.cohort
        columns = "cohort_definition_id", "subject_id", "cohort_start_date"
        cohort = _table(given.table, given.database_schema or mapping.cdm_schema, *columns).c
        self.entries = (
            sql.select(cohort.subject_id, sql.func.min(cohort.cohort_start_date).label("entry"))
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
        schema = self._mapping.vocabulary_schema or self._mapping.cdm_schema
        tree = _table("concept_ancestor", schema, "ancestor_concept_id", "descendant_concept_id").c
        below = sql.select(tree.descendant_concept_id).where(tree.ancestor_concept_id.in_(concepts))
        if descendants:
            return sql.or_(column.in_(concepts), column.in_(below))
        return column.in_(concepts)

    def _matching(
        self, feature: Feature, table: Any, concept: str, first: str, last: str
    ) -> list[Any]:
        start, end = feature.days
        tests = [table.c.person_id == self.entries.c.subject_id, table.c[first] <= self._day(end)]
        if start is not None:
            tests.append(table.c[last] >= self._day(start))
        if given := feature.concepts:
            chosen = (
                self._mapping.concept_sets[given]
                if isinstance(given, str)
                else ConceptSet(concepts=given)
            )
            tests.append(self._among(table.c[concept], chosen.concepts, chosen.descendants))
            if chosen.exclude:
                tests.append(~self._among(table.c[concept], chosen.exclude, chosen.descendants))
        return tests

    def _event(self, feature: Feature) -> Any:
        """That nothing happened after entry is known only of a patient observed so long."""
        name, *columns = _EVENTS[feature.take]
        found = sql.exists().where(*self._matching(feature, self._cdm(name, *columns), *columns))
        if feature.days[1] <= 0:
            return sql.case((found, 1), else_=0)
        start, end = "observation_period_start_date", "observation_period_end_date"
        period = self._cdm("observation_period", start, end).c
        followed = sql.exists().where(
            period.person_id == self.entries.c.subject_id,
            period[start] <= self.entries.c.entry,
            period[end] >= self._day(feature.days[1]),
        )
        return sql.case((found, 1), (followed, 0))

    def _measurement(self, feature: Feature) -> Any:
        concept, day, moment = "measurement_concept_id", "measurement_date", "measurement_datetime"
        table = self._cdm(
            "measurement",
            concept,
            day,
            moment,
            "measurement_id",
            "value_as_number",
            "unit_concept_id",
        )
        own, units = table.c, feature.units or {}
        factor = sql.case(
            *(
                (own.unit_concept_id == unit, sql.literal_column(repr(by)))
                for unit, by in units.items()
            )
        )
        untimed = sql.case((own[moment].is_(None), 1), else_=0)
        return (
            sql.select(own.value_as_number * factor)
            .where(*self._matching(feature, table, concept, day, day))
            .where(own.value_as_number.is_not(None), own.unit_concept_id.in_(units))
            .order_by(own[day].desc(), untimed, own[moment].desc(), own.measurement_id.desc())
            .limit(1)
            .scalar_subquery()
        )

    def column(self, feature: Feature) -> Any:
        if feature.take == "age":
            return sql.extract("year", self.entries.c.entry) - self.person.c.year_of_birth
        if feature.take == "sex":
            return sql.case(_SEXES, value=self.person.c.gender_concept_id)
        return self._measurement(feature) if feature.take == "measurement" else self._event(feature)


def omop_query(mapping: OmopMapping) -> Any:
    query = _Query(mapping)
    columns = (query.column(feature).label(name) for name, feature in mapping.columns.items())
    joined = query.entries.join(
        query.person, query.person.c.person_id == query.entries.c.subject_id
    )
    return sql.select(query.person.c.person_id, *columns).select_from(joined)
