"""From each released chart to today's with a model in place, and back, as the docs say."""

import json
import subprocess

import pytest

from tests.cluster.images import REPOSITORY
from tests.cluster.members import TODAY, Members, documented, side_by_side
from tests.federation import ROOT, assert_close, eventually
from tests.released import COMMITS, released_environment

pytestmark = pytest.mark.timeout(1500)
FILES = "-f released-values.json --set-file roster=roster.yaml"


def released_values(member, release):
    """Only keys that release 0.1 had."""
    small = {"resources": {"requests": {"cpu": "50m", "memory": "128Mi"}}}
    values = {"member": member.name, "image": {"repository": REPOSITORY, "tag": f"{release}.0"}}
    if member.name == "hub":
        for role in ("coordinator", "gateway"):
            values[role] = small | {"identity": {"existingSecret": f"fedspn-{role}"}}
        return values
    table = {"file": "heart.csv", "schema": (member.folder / "schema.yaml").read_text()}
    return (values | small) | {
        "identity": {"existingSecret": "fedspn-party"},
        "data": {"existingClaim": "research-extracts"},
        "datasets": {"heart": table},
        "policy": {"approval": "automatic"},
    }


def images(member):
    return {pod["spec"]["containers"][0]["image"] for pod in member.service_pods()}


@pytest.mark.parametrize("release", COMMITS)
def test_a_model_survives_an_upgrade_going_back_and_an_uninstall(
    cluster, tmp_path, request, release
):
    members = Members(cluster, tmp_path, f"from-{release.replace('.', '')}")
    request.addfinalizer(members.remove)
    north, river, summit, hub = members.all
    (code := tmp_path / "released").mkdir()
    old_client = {"PYTHONPATH": released_environment(code, release)["PYTHONPATH"]}
    folders = "helm", "deploy"  # the charts of release 0.1 have links into the second
    charts = subprocess.check_output(["git", "-C", ROOT, "archive", COMMITS[release], *folders])
    subprocess.run(["tar", "-x", "-C", code], input=charts, check=True)
    old_chart = f"{code}/helm/fedspn-party"

    def install(member):
        values = json.dumps(released_values(member, release))
        (member.folder / "released-values.json").write_text(values)
        chart = old_chart.replace("fedspn-party", f"fedspn-{member.release}")
        member.run(f"helm -n fedspn install {member.release} {chart} {FILES}")

    members.prepare()
    side_by_side(install, members.all)
    members.publish_addresses()
    members.wait_until_ready()
    doctor = f"fedspn doctor {members.operator}"
    eventually(lambda: hub.attempt(doctor, env=old_client).returncode == 0, 180)
    members.fedspn("train heart --components 12", env=old_client)
    risks = members.risks("heart", env=old_client)

    def upgrade(member):
        if member is summit:  # it will go back, so it first makes a backup in the old format
            member.upgrade(f"--reuse-values {TODAY} --set maintenance=true --wait")
            member.run(documented("fedspn backup"))
            member.upgrade("--reuse-values --set maintenance=false")
        elif member is river:
            member.run(documented("--cascade=orphan"))
            member.upgrade(f"{FILES} {TODAY}")
        else:
            member.upgrade(f"{FILES} {TODAY} --dry-run=server")
            member.upgrade(f"--reuse-values {TODAY}")

    side_by_side(upgrade, members.all)
    members.wait_until_ready()
    assert all(images(member) == {f"{REPOSITORY}:today"} for member in members.all)
    assert river.service_pods()[0]["status"]["containerStatuses"][0]["restartCount"] == 0
    assert_close(members.risks_once_it_answers("heart"), risks)
    assert_close(members.risks("heart", env=old_client), risks)
    hub.upgrade(f"{FILES} {TODAY}")
    assert "are in order" in north.run(documented("test party --logs"))

    stop, restore, _ = documented("fedspn restore").splitlines()
    summit.run(f"{stop}\n{restore}")
    if release == "0.1":
        summit.run(documented("--cascade=orphan"))
    going_back = documented("--revision 3").replace("--revision 3", "--revision 1")
    summit.run(going_back.replace("helm/fedspn-party", old_chart))
    members.wait_until_ready()
    assert images(summit) == {f"{REPOSITORY}:{release}.0"}
    assert_close(members.risks_once_it_answers("heart"), risks)

    side_by_side(lambda m: m.run(f"helm -n fedspn uninstall {m.release}"), members.all)
    eventually(lambda: not any(member.items("pods") for member in members.all), 180)
    assert all(member.items("pvc") for member in members.all)
