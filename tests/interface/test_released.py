"""Programs written against a release keep working: nothing of its interface may go or change."""

import shutil
import subprocess
from types import SimpleNamespace

import prometheus_client
import pydantic
import pytest
import typer

from tests.interface import surface
from tests.interface.surface import BUF, RELEASED, ROOT

RELEASES = sorted(path.stem for path in RELEASED.glob("*.txt"))


@pytest.mark.parametrize("release", RELEASES)
def test_names_signatures_flags_settings_values_and_metrics_stay(release):
    pinned = set((RELEASED / f"{release}.txt").read_text().splitlines())
    assert {fact.split()[0] for fact in pinned} == {"sdk", "command", "setting", "chart", "metric"}
    assert surface.broken(pinned, surface.facts()) == []


def breaks(protos, release):
    command = [BUF, "breaking", protos, "--against", RELEASED / f"{release}.binpb"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode in (0, 100), result.stderr
    return result.stdout


@pytest.mark.parametrize("release", RELEASES)
def test_the_protos_stay(release):
    assert breaks(ROOT / "protos", release) == ""


@pytest.mark.parametrize(
    ("replacement", "broken"),
    [("", True), ("string id = 1;", True), ("string job_id = 1; string more = 99;", False)],
    ids=["removal", "rename", "addition"],
)
def test_the_check_of_the_protos(tmp_path, replacement, broken):
    protos = shutil.copytree(ROOT / "protos", tmp_path / "protos")
    file = protos / "fedspn/v1/job.proto"
    file.write_text(file.read_text().replace("string job_id = 1;", replacement))
    assert bool(breaks(protos, RELEASES[0])) == broken


def function_of(names, default="=0"):
    scope = {}
    exec(f"def f({', '.join(name + default for name in names)}): pass", scope)
    return scope["f"]


def of_sdk(names):
    return surface.sdk_facts(SimpleNamespace(__all__=["f"], f=function_of(names)))


def of_command(names):
    (app := typer.Typer(add_completion=False)).command()(function_of(names))
    return surface.command_facts(typer.main.get_command(app))


def of_settings(names):
    return surface.setting_facts(pydantic.create_model("S", **dict.fromkeys(names, (int, 0))), "S")


def of_chart(names):
    return surface.value_schema_facts({"properties": {name: {} for name in names}}, "c")


def of_metrics(names):
    registry = prometheus_client.CollectorRegistry()
    for name in names:
        prometheus_client.Counter(name, "", registry=registry)
    return surface.metric_facts(registry)


@pytest.mark.parametrize("describe", [of_sdk, of_command, of_settings, of_chart, of_metrics])
def test_the_check_fails_on_a_removal_or_a_rename_and_passes_on_an_addition(describe):
    pinned = set(describe("ab"))
    assert [pinned <= set(describe(names)) for names in ("a", "ac", "abc")] == [False, False, True]


def test_the_check_fails_on_a_new_required_argument_or_another_order():
    pinned = set(surface.signature_facts("f", function_of("ab", "")))
    for names in ("abc", "ba"):
        assert not pinned <= set(surface.signature_facts("f", function_of(names, "")))
