"""Each make target says at the start what it lacks, and runs the parts that lack nothing."""

import importlib
import pkgutil
import subprocess
import sys

import pytest

import benchmarks
from benchmarks import needs, paper, prediction, privacy, sites, speed


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDSPN_DATA", str(tmp_path / "nowhere"))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "nowhere"


def run(benchmark, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["benchmark", *arguments])
    benchmark.main()


def add_files(folder, *names):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        (folder / name).touch()


def test_every_benchmark_imports():
    names = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    assert "speed" in names
    for name in names:
        importlib.import_module(f"benchmarks.{name}")


@pytest.mark.parametrize("benchmark", [paper, prediction, privacy, sites])
def test_a_benchmark_with_no_data_stops_at_once_and_says_why(benchmark, data, monkeypatch, capsys):
    with pytest.raises(SystemExit, match="nothing is left"):
        run(benchmark, monkeypatch)
    printed = capsys.readouterr()
    assert f"FEDSPN_DATA is {data}" in printed.err
    assert not printed.out


@pytest.mark.parametrize("target", ["paper", "prediction", "privacy", "sites"])
def test_make_stops_before_installing_for_a_target_with_no_data(target, tmp_path):
    command = ["make", "-C", needs.ROOT, target, f"PYTHON={sys.executable}", f"VENV={tmp_path}/env"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode != 0
    assert f"nothing is left for `make {target}` to run" in result.stderr
    assert not (tmp_path / "env").exists()


def test_the_speed_benchmark_names_what_it_skips_and_runs_the_rest(tmp_path, monkeypatch, capsys):
    ran = {}

    def recorder(name):
        def section(peers):
            ran[name] = list(peers), capsys.readouterr().err
            return None, ""

        return section

    monkeypatch.setattr(speed, "SECTIONS", {name: recorder(name) for name in speed.SECTIONS})
    monkeypatch.setenv("FEDSPN_AGAINST", "no-such-commit")
    add_files(tmp_path / "build/mpyc", ".ready")
    run(speed, monkeypatch)
    assert set(speed.SECTIONS) - set(ran) == {"sampling", "earlier"}
    peers, said_before_the_first_section = ran["patient"]
    assert peers == ["MPyC"]
    for missing in ("heart/", "build/spu", "no-such-commit"):
        assert missing in said_before_the_first_section


def test_a_data_set_counts_only_with_all_its_files(data, capsys):
    add_files(data / "stroke", "schema.yaml")
    add_files(data / "datasets/nltcs", "nltcs.train.data", "nltcs.valid.data")
    add_files(data / "debd", "plants.train.csv.gz")
    assert needs.runnable("prediction") == ["nltcs"]
    assert "stroke.csv.gz in stroke/" in capsys.readouterr().err
    assert needs.runnable("paper") == ["quick"]


def test_a_missing_program_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert needs.runnable("test-deploy") == ["tests of the charts"]
    assert "the program promtool" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        needs.runnable("test-browser")
