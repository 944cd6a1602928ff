"""Parsing the YAML and JSON files that people write. All of them pass through `parse_yaml`."""

import codecs
import json
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import yaml

from fedspn.base.document_kinds import (
    Kind,
    kind_of_bytes,
    kind_of_document,
    kind_of_text,
    wrong_kind,
)
from fedspn.base.errors import InputError

MAX_BYTES = 16_000_000
MAX_NODES = 250_000
"""Keys, values, lists and mappings, with each alias counted as all that it stands for."""
MAX_DEPTH = 50
_LONGEST_NUMBER = 1000
_SMALL = 100_000
"""Characters that the parser in pure Python reads in about a second."""
_TAG = "tag:yaml.org,2002:"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]")
_SURROGATE_PAIR = re.compile(r"\\\\|\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}", re.IGNORECASE)
_TOO_DEEP = f"it is nested too deeply: the depth limit is {MAX_DEPTH}"
_NO_BREAK_SPACE = "it has a no-break space, as text from a web page may; type a plain space"
_PASTED = {
    r"^```": "remove the ``` lines around it",
    r"^ *+(- )?\xa0|^[^#\xa0]*:\xa0": _NO_BREAK_SPACE,
    r"^\s*+(//|/\*)": "a comment starts with #",
}


@dataclass
class _Size:
    """Of a node, with its aliases expanded."""

    nodes: int = 1
    characters: int = 0
    depth: int = 0


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){2}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){2}", data) else "utf-8-sig"


def _text(data: bytes, source: str, kind: Kind) -> str:
    if found := kind_of_bytes(data):
        raise wrong_kind(source, found, kind)
    encoding = _encoding(data)
    if len(data) > MAX_BYTES:
        _refuse_a_table(data.decode(encoding, "replace"), source, kind)
        raise InputError(
            f"{source} is over the size limit of {MAX_BYTES // 10**6} MB for a document"
        )
    try:
        text = data.decode(encoding).rstrip("\x1a")  # DOS's mark for the end of a file
    except UnicodeDecodeError as error:
        _refuse_a_table(data.decode(encoding, "replace"), source, kind)
        if b"\0" in data and encoding == "utf-8-sig":
            raise wrong_kind(source, "a binary file", kind) from None
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{source} is not valid YAML at line {line}: save it as UTF-8") from None
    if control := _CONTROL.search(text):
        _refuse_a_table(text, source, kind)
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{source} is not valid YAML at line {line}: it has the control character "
            f"U+{ord(control[0]):04X}"
        )
    return text


def _refuse_a_table(text: str, source: str, kind: Kind) -> None:
    if found := kind_of_text(text):
        raise wrong_kind(source, found, kind) from None


def _json_as_yaml(text: str) -> str:
    """JSON may be indented with tabs, and escapes a character past U+FFFF as two. YAML does not."""

    def whole(match: re.Match[str]) -> str:
        return match[0] if match[0] == "\\\\" else str(json.loads(f'"{match[0]}"'))

    return _SURROGATE_PAIR.sub(whole, text.replace("\t", " "))


def _require_within_limits(text: str, loader: Any, source: str) -> None:
    """Goes through the parser's events, so it stops before anything large is built."""
    total, anchors = _Size(0), dict[str, _Size]()
    unfinished: list[tuple[str | None, _Size]] = []
    for event in yaml.parse(text, loader):
        if isinstance(event, yaml.CollectionStartEvent):
            unfinished.append((event.anchor, _Size(total.nodes, total.characters, 1)))
            added = _Size()
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = unfinished.pop()
            if anchor:
                characters = total.characters - start.characters
                anchors[anchor] = _Size(total.nodes - start.nodes, characters, start.depth)
            added = _Size(0, 0, start.depth)
        elif isinstance(event, yaml.ScalarEvent):
            added = _Size(1, len(event.value))
            if event.anchor:
                anchors[event.anchor] = added
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in unfinished):
                raise InputError(f"{source} refers to itself, past any limit on alias expansion")
            added = anchors.get(event.anchor or "", _Size())
        else:
            continue
        total.nodes += added.nodes
        total.characters += added.characters
        if added.depth and unfinished:
            unfinished[-1][1].depth = max(unfinished[-1][1].depth, added.depth + 1)
        if len(unfinished) + added.depth > MAX_DEPTH:
            raise InputError(f"{source}: {_TOO_DEEP}")
        if total.nodes > MAX_NODES or total.characters > MAX_BYTES:
            name = "alias expansion" if isinstance(event, yaml.AliasEvent) else "size"
            raise InputError(
                f"{source} is too large: the {name} limit is {MAX_NODES:,} keys and values, "
                f"and {MAX_BYTES // 10**6} MB"
            )


def _scalar(reader: Any, node: yaml.ScalarNode) -> object:
    if node.tag in (f"{_TAG}int", f"{_TAG}float") and len(node.value) > _LONGEST_NUMBER:
        node.tag = f"{_TAG}str"  # converting it would take quadratic time
    if node.tag == f"{_TAG}value":  # a bare =
        node.tag = f"{_TAG}str"
    try:
        node.value.encode()
        return reader.construct_object(node)
    except (ValueError, LookupError, AttributeError, OverflowError):  # such as 2021-02-30
        problem = "a value is not the date, number or text that it looks like; try quotation marks"
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from None


def _check_nodes(reader: Any, node: yaml.Node, source: str) -> None:
    """Refuses a repeated key, of which YAML would keep only the last. 1, 01 and "1" are one key."""
    if isinstance(node, yaml.ScalarNode):
        _scalar(reader, node)
    elif isinstance(node, yaml.SequenceNode):
        for child in node.value:
            _check_nodes(reader, child, source)
    else:
        lines: dict[object, int] = {}
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != f"{_TAG}merge":
                if key.value.startswith("\xa0"):  # as indentation, it would move the key
                    raise yaml.MarkedYAMLError(problem=_NO_BREAK_SPACE, problem_mark=key.start_mark)
                forms, line = (key.value, _scalar(reader, key)), key.start_mark.line + 1
                if first := next((lines[form] for form in forms if form in lines), None):
                    hint = ", or start a new entry with a dash" if key.value == "name" else ""
                    raise InputError(
                        f"{source}: the key {key.value[:60]!r} is given again at line {line}, "
                        f"and is already at line {first}; remove the duplicate{hint}"
                    )
                lines |= dict.fromkeys(forms, line)
            _check_nodes(reader, value, source)


def _load(text: str, loader: Any, source: str) -> Any:
    _require_within_limits(text, loader, source)
    reader = loader(text)
    if (root := reader.get_single_node()) is None:
        return None
    _check_nodes(reader, root, source)
    return reader.construct_document(root)


def _load_quickly(text: str, source: str, as_text: bool) -> Any:
    """With libyaml if it can. PyYAML's own parser accepts a little more, and explains better."""
    name = "BaseLoader" if as_text else "SafeLoader"
    if yaml.__with_libyaml__:
        try:
            return _load(text, getattr(yaml, f"C{name}"), source)
        except yaml.YAMLError:
            if len(text) > _SMALL:
                raise
    return _load(text, getattr(yaml, name), source)


def _explained(error: yaml.YAMLError, text: str) -> str:
    """The line and the cause. What was pasted in may lie a little above where the parser stops."""
    problem = str(getattr(error, "problem", None) or "save it as UTF-8")[:200]
    if problem == "but found another document":
        problem = "a second document starts there"
    if "nesting depth" in problem:  # libyaml looks ahead, and some builds have a limit of their own
        problem = _TOO_DEEP
    if not (mark := getattr(error, "problem_mark", None)):
        return f": {problem}"
    lines = text.split("\n", mark.line + 1)[: mark.line + 1]
    for number in range(len(lines), max(0, len(lines) - 3), -1):
        for pattern, cause in _PASTED.items():
            if re.search(pattern, lines[number - 1]):
                return f" at line {number}: {cause}"
    return f" at line {mark.line + 1}: {problem}"


def parse_yaml(data: bytes, source: str, *, as_text: bool = False, kind: Kind = Kind.OTHER) -> Any:
    """YAML or JSON. With `as_text`, scalars such as `no` and `01` stay as they are written.

    Raises InputError for a repeated key, past a limit, and for a file of another format, which it
    names. `kind` is what the file should be.
    """
    text = _text(data, source, kind)
    is_json = text.lstrip().startswith(("{", "["))
    try:
        document = _load_quickly(_json_as_yaml(text) if is_json else text, source, as_text)
    except yaml.YAMLError as error:
        _refuse_a_table(text, source, kind)
        raise InputError(f"{source} is not valid YAML{_explained(error, text)}") from None
    except InputError:
        _refuse_a_table(text, source, kind)
        raise
    if isinstance(document, str):
        _refuse_a_table(text, source, kind)
    if document is None and kind is not Kind.OTHER:
        raise wrong_kind(source, "empty", kind)
    return document


def refuse_other_kinds(data: bytes, source: str, kind: Kind) -> None:
    """For a file that another parser has failed on. Raises InputError if its kind can be named."""
    found = kind_of_bytes(data) or kind_of_text(data.decode(_encoding(data), "replace"))
    if not found:
        with suppress(InputError):
            found = kind_of_document(parse_yaml(data, source), kind)
    if found:
        raise wrong_kind(source, found, kind) from None
