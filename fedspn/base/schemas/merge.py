"""One schema, proposed from several sites' drafts."""

import math
from collections.abc import Collection, Mapping
from statistics import median_low
from typing import Any

from fedspn.base.errors import InputError
from fedspn.base.schemas.diff import meanings
from fedspn.base.schemas.draft_bins import tidy
from fedspn.base.schemas.draft_fields import Field
from fedspn.base.schemas.load import schema_document
from fedspn.base.schemas.natural_order import ordered_categories
from fedspn.base.tables.formats.grid import fold
from spn.schema import Column, Constraints, Schema, exact_key, name_key

_Drafts = dict[str, Column]


def _union(lists: Any) -> list[Any]:
    return list(dict.fromkeys(each for own in lists for each in own or ()))


def _edges(columns: list[Column]) -> list[float]:
    """Return bin edges chosen from those that the sites proposed, at evenly spaced ranks."""
    if len({column.bins for column in columns}) == 1:
        return tidy(set(columns[0].bins))
    count = median_low(len(column.bins) for column in columns)
    pooled = sorted(edge for column in columns for edge in column.bins)
    return tidy({pooled[int((place + 0.5) * len(pooled) / count)] for place in range(count)})


def _categories(drafts: _Drafts, review: list[str]) -> Field:
    entries: dict[str, Field] = {}
    owners: dict[str, str] = {}
    columns = list(drafts.values())
    cased = any(len({*map(fold, column.texts)}) < len(column.texts) for column in columns)
    for source, column in drafts.items():
        for category in column.categories if column.type != "boolean" else ():
            loose = {fold(text): value for text, value in owners.items()} if not cased else {}
            value = owners.get(category.value) or loose.get(fold(category.value)) or category.value
            entry = entries.setdefault(value, {"value": value, "spellings": []})
            for text in category.spellings:
                if owners.setdefault(text, value) != value:
                    review.append(
                        f"{column.name}: {text!r} means another value in {source}; that site needs "
                        "a mapping"
                    )
                elif text != value and text not in entry["spellings"]:
                    entry["spellings"].append(text)
                    if text == category.label and entry.setdefault("label", text) != text:
                        review.append(
                            f"{column.name}: {value} is {entry['label']!r}, and in {source} "
                            f"{text!r}; check that they mean the same"
                        )
    if any(column.type == "boolean" for column in columns):
        entries = {bit: {"value": bit, "spellings": []} for bit in "01"} | entries
    whole = all(column.type != "string" for column in columns)
    agreed = len({column.texts for column in columns}) == 1  # then their order stays
    listed, categories = list(entries.values()), []
    if whole and not agreed:
        listed.sort(key=lambda entry: int(entry["value"]))
    for entry in listed if agreed else ordered_categories(listed):
        aliases = [text for text in entry.pop("spellings") if text != entry.get("label")]
        entry |= {"value": int(entry["value"])} if whole else {}
        categories.append(
            entry | {"aliases": aliases}
            if aliases
            else entry
            if "label" in entry
            else entry["value"]
        )
    return {"type": "integer" if whole else "string", "categories": categories}


def _values(drafts: _Drafts, review: list[str]) -> Field:
    columns, name = list(drafts.values()), next(iter(drafts.values())).name
    binned, booleans = [c for c in columns if c.bins], [c for c in columns if c.type == "boolean"]
    if len(booleans) == len(columns):
        said = [meanings(column) for column in columns]
        if any(
            one.get(text, value) != value
            for one in said
            for other in said
            for text, value in other.items()
        ):
            review.append(
                f"{name}: the sites code true and false in opposite ways; the first is kept, and "
                "others need a mapping"
            )
            columns = columns[:1]
        sides = {
            "trueValues": [c.true_values for c in columns],
            "falseValues": [c.false_values for c in columns],
        }
        usual = {"trueValues": ("1",), "falseValues": ("0",)}
        return {"type": "boolean"} | {
            k: _union(s or usual[k] for s in own) for k, own in sides.items() if any(own)
        }
    if len({(bool(c.bins), c.type if not c.bins else "") for c in columns}) > 1:
        review.append(f"{name}: the sites give it different types; check this one")
    if not binned:
        if len({frozenset(column.texts) for column in columns}) > 1:
            review.append(
                f"{name}: it has every site's values; make aliases of those that mean the same"
            )
        return _categories(drafts, review)
    if len({column.bins for column in binned}) > 1:
        apart = any(
            max(a.bins) * 2 < min(b.bins) for a in binned for b in binned if max(a.bins) > 0
        )
        review.append(
            f"{name}: "
            + (
                "the sites' edges lie far apart, so check their units"
                if apart
                else "its edges lie between the sites'; agree on clinical ones"
            )
        )
    return {"type": "number", "bins": _edges(binned)} | (
        {} if all(c.bare_number for c in binned) else {"bareNumber": False}
    )


def _widest_limits(constraints: Collection[Constraints]) -> Field:
    """Those that allow every number that some site allows."""
    lows, highs = zip(*(each.span for each in constraints), strict=True)
    limits = {"minimum": min(lows), "maximum": max(highs)}
    return {key: tidy({limit})[0] for key, limit in limits.items() if math.isfinite(limit)}


def _field(drafts: _Drafts, schemas: Mapping[str, Schema], review: list[str]) -> Field:
    columns = list(drafts.values())
    name, field = columns[0].name, _values(drafts, review)
    for key in ("title", "unit", "decimal_char", "group_char"):
        given = _union([getattr(column, key)] for column in columns if getattr(column, key))
        if len(given) > 1 and key != "title":
            review.append(
                f"{name}: its {key.replace('_', ' ')} is {' or '.join(given)}; sites that differ "
                "need a mapping"
            )
        field |= {Column.model_fields[key].alias or key: given[0]} if given else {}
    names = {exact_key(each): each for column in columns for each in (column.name, *column.aliases)}
    field |= (
        {"aliases": aliases}
        if (aliases := [n for k, n in names.items() if k != exact_key(name)])
        else {}
    )
    missing = [
        schemas[s].missing_values if c.missing_values is None else c.missing_values
        for s, c in drafts.items()
    ]
    if "" in field.get("falseValues", ()):
        if all("" in (column.false_values or ()) for column in columns):
            missing = [tuple(filter(None, own)) for own in missing]
        else:
            field["falseValues"].remove("")
            review.append(
                f"{name}: a blank means no at only some sites, and is now missing; those sites "
                "need `falseValues: ['']` in their own copy"
            )
    if (codes := _union(missing)) not in ([], [""]):
        field["missingValues"] = codes
        if len(set(map(frozenset, missing))) > 1:
            review.append(
                f"{name}: any site's missing codes now count at all: "
                f"{', '.join(filter(None, codes))}"
            )
    limits = {column.constraints or Constraints() for column in columns}
    if len(limits) > 1:
        if "bins" in field and (widest := _widest_limits(limits)):
            field["constraints"] = widest
            review.append(f"{name}: the sites' constraints differ, so the widest limits are kept")
        else:
            review.append(f"{name}: the sites' constraints differ, so none is kept")
    elif kept := limits.pop().model_dump(mode="json", by_alias=True, exclude_defaults=True):
        field["constraints"] = kept
    if not all(column.predictor for column in columns):
        field["predictor"] = False
    if lacking := [source for source in schemas if source not in drafts]:
        review.append(f"{name}: it is not in {', '.join(lacking)}, where it would be unknown")
    return {"name": name} | field


def merge_schemas(schemas: Mapping[str, Schema]) -> tuple[Field, list[str]]:
    """The document, and what to review in it."""
    if len(schemas) < 2:
        raise InputError("give two or more different schemas")
    groups: list[_Drafts] = []
    by_name: dict[tuple[str, str], _Drafts] = {}
    for source, schema in schemas.items():
        for column in schema.fields:
            keys = list(map(exact_key, (column.name, *column.aliases)))
            group = next(
                (by_name[k] for k in keys if k in by_name and source not in by_name[k]), None
            )
            if group is None:
                group = {}
                groups.append(group)
            group[source] = column
            by_name = dict.fromkeys(keys, group) | by_name
    review: list[str] = []
    fields = [_field(group, schemas, review) for group in groups]
    documents = [schema_document(schema) for schema in schemas.values()]
    for field in fields:
        own = (
            f["redcap"]
            for d in documents
            for f in d["fields"]
            if "redcap" in f and name_key(f["name"]) == name_key(field["name"])
        )
        field |= {"redcap": rule} if (rule := next(own, None)) else {}
    rules = {
        key: d[key]
        for d in reversed(documents)
        for key in ("primaryKey", "uniqueKeys", "redcap")
        if key in d
    }
    return {"fields": fields} | rules, review
