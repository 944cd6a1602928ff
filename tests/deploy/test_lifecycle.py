"""What the charts render for an install, an upgrade, a restore and an uninstall."""

import re
import shlex
import shutil
import subprocess

import kubernetes_validate
import pytest
import yaml
from typer.testing import CliRunner

from fedspn.base.files import parse
from services.cli.main import app
from services.local.cohort import write_cohort
from services.party.config import PartyConfig
from tests.deploy.charts import (
    ADDRESSES,
    example,
    example_values,
    hooks,
    make_members,
    merged,
    of_kind,
    pods,
    render,
)
from tests.documents import blocks
from tests.federation import ROOT
from tests.released import COMMITS


@pytest.fixture(scope="module")
def roster(tmp_path_factory):
    return make_members(tmp_path_factory.mktemp("members"))


def secrets_and_claims(documents):
    specs = [pod["spec"] for pod in pods(documents)]
    volumes = [volume for spec in specs for volume in spec["volumes"]]
    sources = (s for spec in specs for c in spec["containers"] for s in c.get("envFrom", ()))
    return {
        *(v["secret"]["secretName"] for v in volumes if "secret" in v),
        *(v["persistentVolumeClaim"]["claimName"] for v in volumes if "persistentVolumeClaim" in v),
        *(each["name"] for spec in specs for each in spec.get("imagePullSecrets", ())),
        *(source["secretRef"]["name"] for source in sources),
    }


def secrets_made_by(commands):
    return set(re.findall(r"create secret (?:tls|generic) (\S+)", commands))


@pytest.mark.parametrize("name", ADDRESSES)
def test_an_example_needs_only_kubernetes_and_what_the_docs_make(roster, name):
    documents = render(*example(name, roster))
    claim, pod = yaml.safe_load_all((ROOT / "deploy/extracts.yaml").read_text())
    for document in (*documents, claim, pod):  # it knows no custom kind
        kubernetes_validate.validate(document, "1.33", strict=True)
    made = secrets_made_by("".join(blocks("docs/deployment.md", "sh")))
    assert secrets_and_claims(documents) <= made | {claim["metadata"]["name"]}
    for stateful in of_kind(documents, "StatefulSet"):
        assert "storageClassName" not in stateful["spec"]["volumeClaimTemplates"][0]["spec"]


def test_the_values_of_site_init_render_with_the_secrets_that_it_names(tmp_path, monkeypatch):
    def run(line):
        return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False).stderr

    monkeypatch.chdir(tmp_path)
    _, schema = write_cohort(tmp_path)
    (tmp_path / "url").write_text("postgresql+psycopg://me:secret@db.example/research\n")
    data = "--dataset heart --schema schema.yaml"
    members = {
        "north": f"--party north.example:443 --passthrough {data} --file north.csv --claim files",
        "river": f"--party relay {data} --query 'SELECT 1' --url-file url "
        "--proxy http://a:secret@p:3128",
        "hub": "--party relay --helper --coordinator a.example:7400 "
        "--gateway b.example:7400 --relay c.example:443",
    }
    told = {
        name: run(f"site init {name} --name {name} --image registry.example:5000/fedspn {options}")
        for name, options in members.items()
    }
    run(f"federation assemble {' '.join(f'{n}/member/card.yaml' for n in members)} --out roster")
    rendered = {}
    for name, commands in told.items():
        for chart, file in re.findall(r"CHARTS/(\S+) -f (\S+)", commands):
            text = (tmp_path / name / file).read_text()
            assert ":secret@" not in text + commands
            values = yaml.safe_load(text) | {"roster": (tmp_path / "roster").read_text()}
            rendered[name, chart] = documents = render(ROOT / "helm" / chart, values)
            assert secrets_and_claims(documents) - {"files"} <= secrets_made_by(commands)
            image = pods(documents)[0]["spec"]["containers"][0]["image"]
            assert image.startswith("registry.example:5000/fedspn:")
    assert len(rendered) == 4
    files = of_kind(rendered["north", "fedspn-party"], "ConfigMap")
    (files,) = (each["data"] for each in files if "data" in each)
    config = parse(PartyConfig, yaml.safe_load(files["service.yaml"]), "north")
    assert (
        config.policy.privacy.required and str(config.datasets["heart"].file) == "/data/north.csv"
    )
    assert files["schema-heart.yaml"] == schema.read_text()
    (policy,) = of_kind(rendered["river", "fedspn-party"], "NetworkPolicy")
    assert {3128, 5432} < {p["port"] for rule in policy["spec"]["egress"] for p in rule["ports"]}


def released_file(release, path):
    command = ["git", "-C", ROOT, "show", f"{COMMITS[release]}:{path}"]
    if (result := subprocess.run(command, capture_output=True, text=True)).returncode:
        pytest.skip(f"this checkout does not have commit {COMMITS[release]}")
    return result.stdout


@pytest.mark.parametrize("release", COMMITS)
@pytest.mark.parametrize("name", ["north", "river", "hub"])
def test_reused_values_of_a_release_render_what_a_new_install_does(roster, tmp_path, release, name):
    """`--reuse-values` renders the new templates with the old chart's defaults."""
    chart, _ = example(name, roster)
    values = yaml.safe_load(released_file(release, f"helm/examples/{name}.yaml"))
    values["roster"] = roster
    if name != "hub":
        values = merged(values, {"datasets": {"heart": {"schema": "fields: []"}}})
    reused = shutil.copytree(chart, tmp_path / "chart")
    (reused / "values.yaml").write_text(released_file(release, f"helm/{chart.name}/values.yaml"))
    assert sorted(map(str, render(reused, values))) == sorted(map(str, render(chart, values)))


def test_every_template_adds_the_missing_values_first():
    templates = [p for p in ROOT.glob("helm/fedspn-*/templates/*") if p.suffix != ".tpl"]
    first_lines = {path.read_text().partition("\n")[0] for path in templates}
    assert first_lines == {'{{- include "fedspn.defaults" . -}}'}


def test_adding_missing_values_undoes_no_choice(roster):
    changes = {"networkPolicy": {"enabled": False}, "resources": {"limits": {"memory": None}}}
    documents = render(*example("north", roster, **changes))
    assert not of_kind(documents, "NetworkPolicy")
    assert not pods(documents)[0]["spec"]["containers"][0]["resources"].get("limits")


@pytest.mark.parametrize("name", ["north", "hub"])
def test_in_maintenance_the_volume_is_there_and_nothing_uses_it(roster, name):
    usual, idle = (render(*example(name, roster, maintenance=on)) for on in (False, True))
    before, after = (
        of_kind(d, "StatefulSet")[0]["spec"]["template"]["spec"] for d in (usual, idle)
    )
    (container,) = after["containers"]
    assert container["command"] == ["sleep", "infinity"]
    assert not [key for key in container if key.endswith("Probe")]
    assert container["volumeMounts"] == before["containers"][0]["volumeMounts"]
    assert of_kind(usual, "Deployment") == of_kind(idle, "Deployment")


@pytest.mark.parametrize("name", ["north", "hub"])
def test_the_test_pod_fits_a_quota_and_an_uninstall_takes_its_place(roster, name):
    documents = render(*example(name, roster))
    (test,), (cleanup,) = hooks(documents, "test"), hooks(documents, "post-delete")
    assert test["metadata"]["name"] == cleanup["metadata"]["name"]
    policy = cleanup["metadata"]["annotations"]["helm.sh/hook-delete-policy"]
    assert set(policy.split(",")) == {"before-hook-creation", "hook-succeeded", "hook-failed"}
    assert "volumes" not in cleanup["spec"]  # what they name has gone by then
    for pod in (test, cleanup):
        resources = pod["spec"]["containers"][0]["resources"]
        assert resources["limits"].keys() == resources["requests"].keys() == {"cpu", "memory"}


def test_a_host_path_is_given_to_the_services_user_only_on_request(roster):
    plain, chowned = (
        pods(render(*example("north", roster, persistence={"chown": on})))[0]["spec"]
        for on in (False, True)
    )
    (container,) = chowned.pop("initContainers")
    assert plain == chowned
    assert container["command"][1] == "{runAsUser}:{runAsGroup}".format(**plain["securityContext"])
    assert container["securityContext"]["capabilities"] == {"drop": ["ALL"], "add": ["CHOWN"]}


def test_a_trial_needs_no_autoscaler_and_the_cpu_that_the_docs_say(roster):
    millicores = 0
    for name in ADDRESSES:
        trial = example_values("trial-hub" if name == "hub" else "trial-party")
        documents = render(*example(name, roster, **trial))
        assert not of_kind(documents, "HorizontalPodAutoscaler")
        for spec in (d["spec"] for d in of_kind(documents, "StatefulSet", "Deployment")):
            for container in spec["template"]["spec"]["containers"]:
                millicores += spec["replicas"] * int(container["resources"]["requests"]["cpu"][:-1])
    assert f"{millicores / 1000} CPUs" in (ROOT / "docs/deployment.md").read_text()
