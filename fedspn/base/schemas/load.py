"""From a Table Schema file to a schema. Every key is honoured, refused, or warned of."""

import difflib
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import yaml
from pydantic.alias_generators import to_camel

from fedspn.base.document_kinds import Kind, require_kind
from fedspn.base.errors import FedSpnWarning, InputError
from fedspn.base.events import Event
from fedspn.base.files import parse, read_yaml, yaml_text
from fedspn.base.schemas.date_fields import DATE_TYPES, date_document, date_field
from fedspn.base.schemas.identifier_detection import names_an_identifier
from fedspn.base.schemas.patterns import PatternCheck, pattern_warnings
from spn.schema import Category, Column, Constraints, Schema, name_key

Document = dict[str, Any]
_DESCRIBING = {
    *("description", "example", "examples", "rdfType", "categoriesOrdered", "$schema", "name"),
    *("title", "homepage", "version", "created", "keywords", "contributors", "licenses", "sources"),
}
_NOT_MODELLED = (
    *("date", "time", "datetime", "yearmonth", "duration", "object", "array", "list"),
    *("geopoint", "geojson"),
)
_TEXT_RULES = ("pattern", "minLength", "maxLength")
_CONSTRAINTS = {*map(to_camel, Constraints.model_fields), "unique", *_TEXT_RULES}
_FIELD_KEYS = {*map(to_camel, Column.model_fields), "format", "redcap"} - {"withheld"}
_SCHEMA_KEYS = {"fields", "missingValues", "primaryKey", "uniqueKeys", "fieldsMatch", "redcap"}


def _is_true(text: object) -> bool:
    return str(text).lower() in ("true", "yes", "1")


def _names(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]


def _read(path: Path) -> Any:
    document = read_yaml(path, as_text=True, kind=Kind.SCHEMA)
    if isinstance(document, list):
        raise InputError(
            f"{path} is a list, not a schema; expected `key: value` pairs, with `fields:` above "
            "the columns"
        )
    if not (isinstance(document, dict) and "schema" in document):
        require_kind(document, Kind.SCHEMA, str(path))
    return document


def _unwrapped(path: Path) -> Any:
    """A data package may hold the schema, or name its file. PATH#NAME picks a resource."""
    name, mark, wanted = str(path).rpartition("#")
    path, wanted = (Path(name), wanted) if mark and not path.exists() else (path, "")
    document = _read(path)
    if not isinstance(document, dict) or "fields" in document:
        return document
    resources = [
        r
        for r in _names(document.get("resources", document))
        if isinstance(r, dict) and "schema" in r
    ]
    chosen = [resource for resource in resources if wanted in ("", resource.get("name"))]
    if resources and len(chosen) != 1:
        names = ", ".join(str(resource.get("name")) for resource in resources)
        raise InputError(f"{path} describes the tables {names}; pick one, as in {path}#NAME")
    if not chosen:
        return document
    inner = chosen[0]["schema"]
    if isinstance(inner, str):
        if "://" in inner:
            raise InputError(
                f"{path} gives its schema as a URL, and none is fetched; save it as a file"
            )
        return _read(path.parent / inner)
    return inner


class _Reading:
    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.unique: list[Any] = []
        self.required: list[Any] = []
        self.redcap: Document = {}
        self.aliases: Document = {}
        self.dates: list[Document] = []
        self.patterns: list[PatternCheck] = []

    def known(self, given: Any, keys: Collection[str], place: str) -> Any:
        """The entries that are read, with a key in another style put right."""
        if not isinstance(given, dict):
            return given
        if isinstance(shared := given.get("<<"), dict):  # YAML's merge key
            own = {key: value for key, value in given.items() if key != "<<"}
            given = self.known(shared, keys, place) | own
        kept, spelled = {}, {name_key(key): key for key in keys}
        for key, value in given.items():
            if key in keys:
                kept[key] = value
            elif (meant := spelled.get(name_key(str(key)))) and meant not in given:
                if meant in kept:
                    raise InputError(f"{place}{meant} is given twice, in two spellings")
                kept[meant] = value
                self.warnings.append(f"{place}{key} was read as {meant}")
            elif key not in _DESCRIBING:
                near = difflib.get_close_matches(str(key), sorted(keys), 1)
                hint = f"; is it {near[0]}?" if near else ""
                self.warnings.append(f"{place}{key} is not a key that fedspn applies{hint}")
        return kept

    def _constraints(self, field: Document, place: str) -> Document:
        given = self.known(field.pop("constraints", None) or {}, _CONSTRAINTS, place)
        if not isinstance(given, dict):
            raise InputError(f"{place}constraints must be `key: value` pairs")
        for key in sorted(_CONSTRAINTS & field.keys()):
            if given.setdefault(key, field[key]) != field.pop(key):
                raise InputError(f"{place}{key} is given twice, beside and under constraints")
            self.warnings.append(f"{place}{key} belongs under constraints, and was read there")
        if _is_true(given.pop("unique", False)):
            self.unique.append([field.get("name")])
        return given

    def field(self, given: Any, keys: Collection[str]) -> Any:
        """Return a column's entry as the schema takes it, or None if the column is not modelled."""
        if not isinstance(given, dict) or not isinstance(given.get("name"), str):
            return given
        name = given["name"]
        place = f"column {name!r}: "
        field = self.known(given, _FIELD_KEYS | _CONSTRAINTS, place)
        limits, kind = self._constraints(field, place), field.get("type", "string")
        if "redcap" in field:
            self.redcap[name] = self.known(field.pop("redcap"), ("event", "repeats"), place)
        if "enum" in limits and kind != "boolean" and not {"categories", "bins"} & field.keys():
            field["categories"], kind = limits.pop("enum"), "integer" if kind == "number" else kind
        has_values = kind == "boolean" or {"categories", "bins"} & field.keys()
        is_id = name in keys or [name] in self.unique or names_an_identifier(name)
        if not has_values and (kind in (*_NOT_MODELLED, "string", "any") or is_id):
            if _is_true(limits.pop("required", False)):
                self.required.append(name)
            others = [*_names(field.get("aliases", [])), field.get("title")]
            if (name in keys or [name] in self.unique) and kind not in DATE_TYPES and any(others):
                self.aliases[name] = [str(text) for text in others if text]
            if kind in DATE_TYPES:
                self.dates.append(date_field(field, limits))
            if not is_id and kind not in _NOT_MODELLED:
                self.warnings.append(f"{place}it has no categories, so it is not modelled")
            if limits:
                self.warnings.append(
                    f"{place}it is not modelled, so {', '.join(limits)} is not checked"
                )
            return None
        field["type"] = (
            "integer" if kind == "year" else "string" if kind in ("any", *_NOT_MODELLED) else kind
        )
        if field.pop("format", "default") != "default":
            self.warnings.append(f"{place}format is not checked, as its values are listed")
        if isinstance(field.get("categories"), list):
            category_keys = list(Category.model_fields)
            field["categories"] = [
                self.known(each, category_keys, place) for each in field["categories"]
            ]
        rules = {key: limits.pop(key) for key in _TEXT_RULES if key in limits}
        self.warnings += (f"{place}{problem}" for problem in _idle(field, limits, rules))
        if "pattern" in rules and "bins" not in field:
            self.patterns.append(PatternCheck(name, str(rules["pattern"]), _listed(field)))
        return field | ({"constraints": limits} if limits or "constraints" in given else {})


def _listed(field: Document) -> list[str]:
    boolean = field["type"] == "boolean"
    listed = ["false", "true"] if boolean else _names(field.get("categories", []))
    return [str(each.get("value") if isinstance(each, dict) else each) for each in listed]


def _idle(field: Document, limits: Document, rules: Document) -> Iterator[str]:
    """Keys that cannot act on a column of this kind, and categories that break its own rules."""
    boolean, binned = field["type"] == "boolean", "bins" in field
    idle = {"trueValues", "falseValues"} if not boolean else set()
    idle |= {"bareNumber"} if not binned else set()
    yield from (
        f"{key} has no effect on this kind of column" for key in sorted(idle & field.keys())
    )
    if binned:
        yield from (f"{key} has no effect on numbers" for key in rules)
        return
    for text in _listed(field):
        try:
            whole = re.fullmatch("-?[0-9]+", text)
            allowed = Constraints.model_validate(limits).allow(float(text)) if whole else True
            allowed &= text in [
                str(each).lower() if boolean else each for each in limits.get("enum", [text])
            ]
            allowed &= (
                int(rules.get("minLength", 0)) <= len(text) <= int(rules.get("maxLength", 10**9))
            )
        except (ValueError, TypeError):
            yield "its constraints cannot be understood"
            return
        if not allowed:
            yield f"{text!r} breaks the constraints, but is one of its values and so is accepted"


def load_schema(path: Path) -> Schema:
    reading, given = _Reading(), _unwrapped(path)
    document = reading.known(given, _SCHEMA_KEYS, "")
    if isinstance(document, dict) and isinstance(document.get("fields"), list):
        fields = document["fields"]
        primary = _names(document.pop("primaryKey", []))
        try:
            modelled = [each for field in fields if (each := reading.field(field, primary))]
            reading.warnings += pattern_warnings(reading.patterns)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if fields and not modelled:
            raise InputError(
                f"{path}: a column to model needs either categories or bins, or is a boolean"
            )
        if "redcap" in document:
            reading.redcap[""] = reading.known(
                document.pop("redcap"), ("event", "repeats"), "redcap: "
            )
        rules = {
            "primaryKey": primary,
            "uniqueKeys": [*_names(document.pop("uniqueKeys", [])), *reading.unique],
            "required": reading.required,
            "aliases": reading.aliases,
            "fieldsMatch": document.pop("fieldsMatch", "partial"),
            "names": [field.get("name") for field in fields if isinstance(field, dict)],
            "redcap": reading.redcap,
            "dates": reading.dates,
        }
        document |= {"fields": modelled, "rules": rules}
    schema = parse(Schema, document, str(path))
    for warning in reading.warnings:
        warnings.warn(f"{path}: {warning}", FedSpnWarning, stacklevel=2)
    return schema


def proposal_text(document: Document) -> str:
    """A proposed schema in YAML, with a comment that names each two-valued column's event."""
    schema, text = parse(Schema, document, "the proposed schema"), yaml_text(document, compact=True)
    root = yaml.compose(text, yaml.SafeLoader)
    assert root is not None
    fields = next(value for key, value in root.value if key.value == "fields")
    for position, column in reversed(list(enumerate(schema.fields))):
        if len(column.values) == 2:
            start = text.rfind("\n", 0, fields.value[position].start_mark.index) + 1
            name = "".join(c if c.isprintable() else " " for c in Event(column, position).text)
            text = f"{text[:start]}# As an outcome, its event would be {name}\n{text[start:]}"
    return text


def schema_document(schema: Schema) -> Document:
    """What `load_schema` reads back as the same."""
    document, rules = (
        schema.model_dump(mode="json", by_alias=True, exclude_defaults=True),
        schema.rules,
    )
    own = rules.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    fields = {field["name"]: field for field in document["fields"]}
    for column in rules.dates:
        fields[column.name] = field = date_document(column)
        if column.name in rules.required:
            field.setdefault("constraints", {})["required"] = True
    for name, repeats in own.get("redcap", {}).items():
        fields.get(name, document)["redcap"] = repeats
    keyed = {*rules.primary_key, *(name for key in rules.unique_keys for name in key)}
    for name in (name for name in rules.names if name not in fields):
        if name in keyed or name in rules.required or rules.fields_match != "partial":
            required = {"constraints": {"required": True}} if name in rules.required else {}
            aliases = {"aliases": list(rules.aliases[name])} if name in rules.aliases else {}
            fields[name] = {"name": name, "type": "any", **aliases, **required}
    document["fields"] = [
        fields[name] for name in dict.fromkeys([*rules.names, *fields]) if name in fields
    ]
    return document | {
        key: own[key] for key in ("primaryKey", "uniqueKeys", "fieldsMatch") if key in own
    }
