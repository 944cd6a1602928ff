"""The source writes a condition as an `if`, and not as a product such as `"text" * bool(x)`."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGES = ("smpc", "spn", "fedspn", "services")


def is_call_of(node, *names):
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names


def is_condition(node):
    if isinstance(node, ast.BoolOp):
        return all(is_condition(value) for value in node.values)
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not)
    return isinstance(node, ast.Compare) or is_call_of(node, "bool", "any", "all", "isinstance")


def is_sequence_literal(node):
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str | bytes)
    return isinstance(node, ast.JoinedStr | ast.List | ast.ListComp | ast.Tuple)


def is_trick(value, factor):
    return is_call_of(factor, "bool") or (is_sequence_literal(value) and is_condition(factor))


def lines_with_tricks(source):
    """Only what the syntax proves is found: `"text" * flag` looks just like `"text" * count`."""
    return [
        node.lineno
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.Mult)
        and (is_trick(node.left, node.right) or is_trick(node.right, node.left))
    ]


@pytest.mark.parametrize(
    "source", ['"s" * (n > 1)', "text * bool(x)", "(not x) * [y]", 'f"{x}" * (a < b and any(c))']
)
def test_a_product_with_a_condition_is_found(source):
    assert lines_with_tricks(source) == [1]


@pytest.mark.parametrize("source", ['"-" * width', "[0] * (n or 1)", "counts * (counts > 5)"])
def test_repetition_and_array_masks_are_allowed(source):
    assert lines_with_tricks(source) == []


def test_no_source_file_multiplies_a_string_or_list_by_a_condition():
    files = [path for package in PACKAGES for path in sorted((ROOT / package).rglob("*.py"))]
    assert files
    found = [
        f"{path.relative_to(ROOT)}:{line}"
        for path in files
        for line in lines_with_tricks(path.read_text(encoding="utf-8"))
    ]
    assert not found, "write an `if` at " + ", ".join(found)
