"""The sites, data sets, columns and values that a job's form offers."""

from dataclasses import dataclass, field

from fedspn import FedSpnError
from services.console.research.context import research_context


@dataclass
class Offers:
    """Over all the sites that can be reached. Where it is empty, the form takes any text."""

    sites: list[str] = field(default_factory=list)
    datasets: list[str] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)
    """Each column's words for people, by its name."""
    values: dict[str, dict[str, str]] = field(default_factory=dict)
    """By column and value: that value's label."""
    problem: str = ""
    """Why nothing could be listed."""


def current_offers() -> Offers:
    try:
        datasets = research_context().client.datasets()
    except FedSpnError as error:
        return Offers(problem=str(error))
    offers = Offers(
        sites=sorted({dataset.site for dataset in datasets}),
        datasets=sorted({dataset.name for dataset in datasets}),
    )
    for dataset in datasets:
        for column in dataset.columns:
            if column.type == "date":  # it serves only in conditions
                continue
            # The name stays in view, as conditions are typed with it.
            has_title = column.title and column.title != column.name
            words = f"{column.title} ({column.name})" if has_title else column.name
            offers.columns.setdefault(column.name, words)
            labels = zip(column.values, column.labels, strict=True)
            offers.values.setdefault(column.name, {}).update(labels)
    return offers
