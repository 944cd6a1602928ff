"""Helm's real engine: the `helm` command if there is one, and else its Go SDK through Python."""

import json
import shutil
import subprocess
import tempfile

import helm_python
import yaml

from fedspn.base.files import load
from fedspn.base.trust.roster import Card
from services.local.membership import MemberFolder, assemble_roster, document_text
from tests.federation import ROOT

ADDRESSES = {
    "north": {"party": "fedspn.north.example:7400"},
    "river": {"party": "fedspn.river.example:443"},
    "summit": {"party": "relay"},
    "hub": {
        "coordinator": "jobs.hub.example:7400",
        "gateway": "ask.hub.example:7400",
        "relay": "relay.hub.example:443",
    },
}


class RenderError(Exception):
    pass


def make_members(folder):
    """The examples' members, and their roster's text."""
    for name, addresses in ADDRESSES.items():
        MemberFolder.create(
            folder / name,
            name,
            addresses,
            operators=name == "hub",
            days=90,
            passthrough=name == "river",
        )
    return document_text(
        assemble_roster([load(Card, folder / n / "card.yaml").member for n in ADDRESSES], None)
    )


def merged(base, changes):
    both = {
        k: merged(base[k], v) for k, v in changes.items() if isinstance(v, dict) and v and k in base
    }
    return base | changes | both


def example_values(name):
    return yaml.safe_load((ROOT / f"helm/examples/{name}.yaml").read_text())


def example(name, roster, schema="fields: []", **changes):
    values = example_values(name) | {"roster": roster}
    if name != "hub":
        values = merged(values, {"datasets": {"heart": {"schema": schema}}})
    return ROOT / "helm" / ("fedspn-hub" if name == "hub" else "fedspn-party"), merged(
        values, changes
    )


def _helm(*arguments, values):
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(values, file)
        file.flush()
        result = subprocess.run(
            ["helm", *arguments, "-f", file.name], capture_output=True, text=True
        )
    if result.returncode:
        raise RenderError(result.stdout + result.stderr)
    return result.stdout


def lint_errors(chart, values):
    if shutil.which("helm"):
        return [
            line
            for line in _helm("lint", "--strict", chart, values=values).splitlines()
            if "[ERROR]" in line
        ]
    result = helm_python.lint(chart, values, strict=True, kube_version="1.33.0")
    assert result["total_charts_linted"] == 1
    return result["errors"] or []


def render(chart, values):
    if shutil.which("helm"):
        texts = [
            _helm(
                "template", "site", chart, "-n", "fedspn", "--kube-version", "1.33.0", values=values
            )
        ]
    else:
        try:
            with helm_python.Chart.load(chart) as loaded:
                loaded.validate_schema(values)
                files = loaded.render(values, name="site", namespace="fedspn")
        except helm_python.HelmError as error:
            raise RenderError(str(error)) from None
        texts = [text for name, text in files.items() if name.endswith(".yaml")]
    return [document for text in texts for document in yaml.safe_load_all(text) if document]


def of_kind(documents, *kinds):
    return [document for document in documents if document["kind"] in kinds]


def hooks(documents, event):
    return [
        d for d in documents if d["metadata"].get("annotations", {}).get("helm.sh/hook") == event
    ]


def pods(documents):
    templates = [d["spec"]["template"] for d in of_kind(documents, "StatefulSet", "Deployment")]
    return templates + hooks(documents, "test")
