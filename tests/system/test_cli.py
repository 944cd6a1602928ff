"""The command line, as a user runs it."""

import io
import re
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pytest
import typer

from benchmarks.datasets import write_table
from services.cli.main import app
from tests.federation import (
    FEDSPN,
    assert_close,
    binary_rows,
    cli,
    cli_json,
    eventually,
    small_sites,
)


def commands(command, path=()):
    yield path, command
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, (*path, name))


def test_every_command_has_an_example_and_help_loads_nothing_heavy():
    found = dict(commands(typer.main.get_command(app)))
    assert len(found) > 35
    assert [
        path for path, c in found.items() if f"Example: {' '.join(['fedspn', *path])}" not in c.help
    ] == []
    probe = "import sys, services.cli.main; print({'numpy', 'grpc', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "set()\n"


def test_a_query_waits_for_no_library_that_it_does_not_use():
    unused = {"scipy", "pandas", "numba", "opendp", "pyarrow", "sqlalchemy", "flask", "rich"}
    probe = (
        "import sys, services.cli.query; from fedspn import Client;"
        f"print({unused} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "set()\n"


@pytest.mark.slow
def test_the_demo_runs_from_anywhere(tmp_path):
    (tmp_path / "services").mkdir()
    (tmp_path / "services" / "__init__.py").write_text("raise SystemExit('the wrong package')")
    output = cli("demo", "--out", "report.html", cwd=tmp_path).stdout
    assert output.endswith(f"{tmp_path / 'report.html'}\n")
    assert "Internal validation" in (tmp_path / "report.html").read_text()
    assert all(word in output for word in ("synthetic", "P(heart_disease)", "rounds", "stores"))
    federation, own = map(float, re.search(r"AUC +(\S+) \(.*?\) +(\S+)", output).groups())
    assert federation > own > 0.7


@pytest.mark.slow
def test_simulate_reports_its_costs_and_latency_delays_every_round(tmp_path):
    files, out = small_sites(tmp_path, 4), tmp_path / "answers.csv"
    options = ["--method", "average", "--components", 6, "--latency-ms", 10, "--out", out]
    result = cli_json("simulate", *files, "--query", files[0], *options)
    head = [result[key] for key in ("parties", "threshold", "method", "components", "rows")]
    assert head == [4, 1, "average", 6, 300]
    assert_close(result["mean_log_density"], pd.read_csv(out)["log_density"].mean(), 1e-12)
    for cost in (result["train"], result["query"]):
        assert cost["seconds"] >= 0.010 * cost["rounds"] > 0
        assert cost["bytes_per_party"] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.csv b.csv", "at least three sites"),
        ("a.csv b.csv c.csv --threshold 2", "threshold 2 is impossible with 3 sites"),
        ("a.csv b.csv gone.csv", "gone.csv: No such file"),
        ("a.csv b.csv wide.csv", "wide.csv has 9 columns, but"),
        ("a.csv b.csv words.csv", "schema draft"),
        ("a.csv b.csv a.csv", "two sites would be called 'a'"),
        ("a.csv b.csv c.csv --query bare.txt", "has 2 columns and no header, but 8"),
        ("a.csv b.csv c.csv --components 99999", "components"),
        ("a.csv b.csv c.csv --forest words.csv", "words.csv is a table"),
        ("a.csv b.csv c.csv --out a.csv", "would be lost"),
        ("a.csv b.csv c.csv --method vote", "'vote' is not one of"),
    ],
)
def test_bad_input_gets_a_short_error_and_exit_2(tmp_path, arguments, message):
    small_sites(tmp_path)
    write_table(tmp_path / "wide.csv", binary_rows(50, 9, 0))
    (tmp_path / "words.csv").write_text("age,sex\n61,male\n")
    (tmp_path / "bare.txt").write_text("0 1\n")
    result = cli("simulate", "--query", "a.csv", *arguments.split(), expect=2, cwd=tmp_path)
    assert message in result.stderr
    assert len(result.stderr.splitlines()) <= 2
    assert result.stdout == ""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_process_outlives_an_interrupted_simulation(tmp_path, number):
    files = small_sites(tmp_path)
    command = [FEDSPN, "simulate", *files, "--query", files[0], "--latency-ms", "200"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        env={"TMPDIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as parent:
        assert any(line.startswith("job ") for line in parent.stderr)
        children = psutil.Process(parent.pid).children()
        assert len(children) == 5
        parent.send_signal(number)
        assert "Traceback" not in parent.stderr.read()

    def gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    eventually(lambda: all(map(gone, children)))
    if number == signal.SIGINT:
        assert parent.returncode == 130
        assert not list(tmp_path.glob("fedspn-*"))


@pytest.mark.slow
def test_a_local_federation_from_up_to_down_and_back(tmp_path):
    files, folder = small_sites(tmp_path), tmp_path / "fed"
    profile = ["--profile", folder / "profile.yaml"]

    def services():
        return {entry["name"]: entry for entry in cli_json("local", "status", folder)["services"]}

    def answers():
        return pd.read_csv(io.StringIO(cli("query", "m", files[0], *profile).stdout))

    try:
        cli("local", "up", folder, *files)
        assert [s["role"] for s in services().values()] == ["party"] * 3 + [
            "coordinator",
            "gateway",
        ]
        assert "weights  done" in cli("train", "m", "--components", 6, *profile).stderr
        before = answers()
        assert_close(np.exp(before["log_density"]), before["density"], 1e-15)

        psutil.Process(services()["b"]["pid"]).kill()
        eventually(lambda: not services()["b"]["running"])
        assert "site b at 127.0.0.1" in cli("query", "m", files[0], *profile, expect=1).stderr
        assert "site b at 127.0.0.1" in cli("train", "m", *profile, expect=1).stderr
        cli("local", "start", folder, "b")

        cli("local", "down", folder)
        assert not any(service["running"] for service in services().values())
        assert (
            "other files or options"
            in cli("local", "up", folder, "--latency-ms", 5, expect=2).stderr
        )
        cli("local", "up", folder)
        assert_close(answers()["log_density"], before["log_density"])
    finally:
        cli("local", "down", folder)


def test_versions_jobs_and_deletion(small):
    file = small.folder.path.parent / "a.csv"
    first = small.json("train", "v", "--components", 3)
    second = small.json("train", "v", "--components", 9, "--holdout", 0.2, "--no-wait")
    assert small.json("jobs", "watch", second["id"][:8])["state"] == "succeeded"
    assert [job["id"] for job in small.json("jobs", "list")["jobs"][:2]] == [
        second["id"],
        first["id"],
    ]
    assert "already succeeded" in small.cli("jobs", "cancel", first["id"], expect=2).stderr
    shown = small.json("models", "show", "v")
    assert (shown["version"], shown["components"], set(shown["shares"].values())) == (2, 9, {"ok"})
    assert f"{shown['holdout_log_density']:.3f}" in small.cli("models", "show", "v").stdout
    assert [small.json("query", name, file)["version"] for name in ("v", "v@1")] == [2, 1]

    small.cli("models", "delete", "v@2")
    assert [m["version"] for m in small.json("models", "list")["models"] if m["name"] == "v"] == [1]
    assert "no model 'v@2'" in small.cli("query", "v@2", file, expect=2).stderr
    assert small.client.train("v", components=3).version == 3
    assert small.json("models", "delete", "v")["versions"] == [1, 3]
    assert not any(small.share_files(party, "v@*") for party in small.parties)


def test_a_query_from_a_pipe_with_absent_columns(small):
    result = small.cli("query", "m", "/dev/stdin", "--target", "x1", input="x2,x1\n1,0\n,\n")
    table = pd.read_csv(io.StringIO(result.stdout))
    assert list(table) == ["log_density", "density", "P(x1=false)", "P(x1=true)"]
    assert_close(table["log_density"], small.reference("m@1")([[0, 1] + [-1] * 6, [-1] * 8]))
    assert "x3, x4" in result.stderr


def test_a_bad_row_leaves_the_previous_output_alone(small, tmp_path):
    (file := tmp_path / "rows.csv").write_text("x1,x2\n" + "0,1\n" * 60_000 + "0,7\n")
    (out := tmp_path / "answers.csv").write_text("precious")
    assert "row 60002" in small.cli("query", "m", file, "--out", out, expect=2).stderr
    assert out.read_text() == "precious"
