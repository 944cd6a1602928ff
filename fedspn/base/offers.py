"""What the sites offer: their data sets' names and columns, and never a count."""

from dataclasses import dataclass

from fedspn.base.wire.manifests import schema_from
from fedspn.v1.dataset_pb2 import DatasetOffer, SiteOffer
from spn.schema import Column, DateColumn, Schema, TableRules


@dataclass(frozen=True)
class OfferedColumn:
    """A column that a job may use, or choose its patients by."""

    name: str
    title: str | None
    type: str
    """One of boolean, integer, number, string and date. A date serves only in conditions."""
    unit: str | None = None
    values: tuple[str, ...] = ()
    """Its categories, or the bins that its numbers are counted in."""
    labels: tuple[str, ...] = ()
    """For people: one for each of `values`."""


@dataclass(frozen=True)
class DatasetInfo:
    """One data set of one site. It holds no counts.

    Attributes:
        site: The site that offers it.
        name: The data set's name, which a job's `dataset` takes.
        columns: The columns on offer. Each has a `name`, `title`, `type` and `unit`, and its
            `values` with their `labels`. One whose type is "date" serves only in `where`.
        withheld: The columns of the schema that this site does not offer.

    Example:
        >>> client.datasets()[0].withheld
        ()
    """

    site: str
    name: str
    columns: tuple[OfferedColumn, ...]
    withheld: tuple[str, ...]


def offered_schema(offer: DatasetOffer) -> Schema:
    """The site's schema with its offered dates, under which a job's conditions are read."""
    schema = schema_from(offer.schema_json)
    dates = tuple(
        DateColumn(name=each.name, title=each.title or None, aliases=tuple(each.aliases))
        for each in offer.dates
    )
    return schema.model_copy(update={"rules": TableRules(dates=dates)})


def _offered_column(column: Column) -> OfferedColumn:
    labels = tuple(each.label or each.value for each in column.categories) or column.texts
    return OfferedColumn(column.name, column.title, column.type, column.unit, column.texts, labels)


def dataset_records(site: SiteOffer) -> list[DatasetInfo]:
    records = []
    for offer in site.datasets:
        schema = offered_schema(offer)
        columns = [_offered_column(c) for c in schema.fields if c.name not in offer.withheld]
        columns += [OfferedColumn(c.name, c.title, "date") for c in schema.rules.dates]
        records.append(DatasetInfo(site.site, offer.name, tuple(columns), tuple(offer.withheld)))
    return records
