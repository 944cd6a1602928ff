"""A site's mapping from the OMOP Common Data Model 5.4 to the columns of a table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fedspn.base.document_kinds import Kind
from fedspn.base.files import Settings

_Name = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_$]*$")]
_Factor = Annotated[float, Field(gt=0, allow_inf_nan=False)]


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
    units: dict[int, _Factor] | None = None
    """For a measurement: the unit concepts that count, each with its factor. 0 stands for none."""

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
    file_kind = Kind.OMOP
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

    def concept_set(self, feature: Feature) -> ConceptSet | None:
        if isinstance(feature.concepts, str):
            return self.concept_sets[feature.concepts]
        return ConceptSet(concepts=feature.concepts) if feature.concepts else None
