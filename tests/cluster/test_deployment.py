"""Follows docs/deployment.md on the cluster. The tests share one federation, and run in order.

North, summit and the hub install the examples' values, and river those of `fedspn site init`.
Summit is reached through the relay.
"""

import json
import re
import shutil

import pytest

from tests.cluster.members import TODAY, Member, Members, documented, side_by_side
from tests.cluster.settings import PODS
from tests.documents import shell
from tests.federation import assert_close, eventually

pytestmark = pytest.mark.timeout(1500)
HELM_TEST = documented("test party --logs")


def install(member):
    small = f"-f helm/examples/trial-{member.release}.yaml {TODAY}"
    if member.name != "river":
        shutil.copy(
            member.folder / f"helm/examples/{member.name}.yaml",
            member.folder / f"{member.release}-values.yaml",
        )
    if member.name != "hub":
        small += " --set-file datasets.heart.schema=schema.yaml --set policy.privacy.required=false"
    if member.name == "north":
        small += f" --set 'expose.sourceRanges={{{PODS}}}'"
    member.run(f"{documented('install party').strip()} {small}")


@pytest.fixture(scope="module")
def members(cluster, tmp_path_factory):
    members = Members(cluster, tmp_path_factory.mktemp("members"), "today", relayed="summit")
    members.prepare()
    side_by_side(install, members.all)
    members.publish_addresses()
    members.wait_until_ready()
    doctor = f"fedspn doctor {members.operator}"
    eventually(lambda: members.hub.attempt(doctor).returncode == 0, 180)
    yield members
    members.remove()


@pytest.fixture(scope="module")
def risks(members):
    job = members.start_job("train heart --outcome heart_disease --epsilon 1 --components 20")
    members.fedspn(f"jobs watch {job}")
    return members.risks("heart")


def identities_of_pods(member):
    return {
        (pod["metadata"]["uid"], container["restartCount"])
        for pod in member.service_pods()
        for container in pod["status"]["containerStatuses"]
    }


def address_of_pod(member):
    return member.service_pods()[0]["status"]["podIP"]


def fetching(url):
    return (
        f"python -c 'import urllib.request as web; print(web.urlopen(\"{url}\", timeout=5).read())'"
    )


def test_helm_test_passes_for_every_member_even_under_a_quota(members):
    members.river.run("kubectl -n fedspn create quota cpu --hard limits.cpu=2")
    eventually(lambda: members.river.items("quota")[0]["status"])
    for output in side_by_side(lambda member: member.run(HELM_TEST), members.all):
        assert "are in order" in output
    members.river.run("kubectl -n fedspn delete quota cpu")


def test_the_remaining_example_is_accepted_by_the_api_server(members):
    values = "-f helm/examples/river.yaml --set-file datasets.heart.schema=schema.yaml"
    own = members.folder / "passthrough"
    init = "fedspn identity init river --name river --party river.example:443 --passthrough"
    cards = "river/card.yaml ../{north,summit,hub}/member/card.yaml"
    own.mkdir()
    shell(f"{init}; fedspn federation assemble {cards} --out roster.yaml", own)
    render = f"helm -n fedspn template other helm/fedspn-party {values} --no-hooks"
    accepted = members.river.run(
        f"{render} --set-file roster={own}/roster.yaml | kubectl create --dry-run=server -f -"
    )
    assert "ingress.networking.k8s.io/other-party created" in accepted


def test_a_model_trains_once_approved_and_answers(members, risks):
    assert ((risks > 0) & (risks < 1)).all()
    assert risks.std() > 0.01
    assert json.loads(members.river.site("privacy --json"))["epsilon_spent"] == 1


def test_another_member_cannot_read_a_partys_metrics(members):
    fetch = fetching(f"http://{address_of_pod(members.river)}:9400/metrics")
    assert "fedspn_" in members.river.run(fetch)  # as the kubelet can
    refused = members.north.attempt(f"kubectl -n fedspn exec party-party-0 -c party -- {fetch}")
    assert "timed out" in refused.stderr


def test_a_job_finishes_though_a_party_and_the_coordinator_are_deleted_in_it(members):
    options = "--outcome heart_disease --method joint --components 8 --iterations 8"
    job = members.start_job(f"train interrupted {options}")
    watching = members.hub.spawn(f"fedspn jobs watch {job} {members.operator}")
    next(line for line in watching.stderr if line.split()[:1] == ["em"])
    delete = "kubectl -n fedspn delete pod party-party-0 --grace-period 1"
    members.river.run(f"{delete} --wait=false")
    assert watching.poll() is None
    members.hub.run(delete)
    output, progress = watching.communicate(timeout=400)
    assert "interrupted@1 is ready" in output, progress
    members.wait_until_ready()
    assert members.risks_once_it_answers("interrupted").std() > 0.01


def test_no_answer_is_wrong_while_pods_are_deleted_in_mid_query(members, risks):
    profile = members.operator.split()[1]
    asking = members.hub.spawn(f"python -m tests.cluster.keep_asking {profile} heart")
    outcomes = [json.loads(asking.stdout.readline())]
    delete = "kubectl -n fedspn delete pod --grace-period 1"
    members.hub.run(f"{delete} -l 'app.kubernetes.io/component in (gateway,relay)' --wait=false")
    members.north.run(f"{delete} party-party-0")
    members.wait_until_ready()
    assert_close(members.risks_once_it_answers("heart"), risks)
    outcomes += map(json.loads, asking.communicate(timeout=200)[0].splitlines())
    assert asking.returncode == 0
    for outcome in outcomes:
        if isinstance(outcome, str):
            assert outcome.startswith("UnavailableError"), outcome
        else:
            assert_close(outcome, risks)
    assert isinstance(outcomes[-1], list)


def test_a_new_roster_needs_no_restart_and_helm_test_passes_at_once(members, risks):
    lakeside = Member(members.cluster, members.folder / "lakeside", "today")
    shell("fedspn identity init member --name lakeside", lakeside.folder)
    newcomer = members.new_client(lakeside, "lars")
    before = side_by_side(identities_of_pods, members.all)
    members.hand_out_roster()
    flags = "--reuse-values --set-file roster=roster.yaml"
    side_by_side(lambda member: member.upgrade(flags), members.all)
    assert "are in order" in members.north.run(HELM_TEST)
    assert "heart" in lakeside.run(f"fedspn models list {newcomer}")
    assert side_by_side(identities_of_pods, members.all) == before
    assert_close(members.risks("heart"), risks)


def test_helm_rollback_brings_back_an_old_roster_until_the_next_upgrade(members, risks):
    river, roster = members.river, "kubectl -n fedspn get cm party-party -o yaml"
    river.run("helm -n fedspn rollback party 1")
    assert "lakeside" not in river.run(roster)
    river.upgrade("--reuse-values --set-file roster=roster.yaml")
    assert "lakeside" in river.run(roster)
    assert_close(members.risks_once_it_answers("heart"), risks)


def test_a_client_that_one_site_revokes_is_refused_at_the_hub_and_stays_so(members, risks):
    north = members.north
    question = f"fedspn query heart patients.csv {members.new_client(north, 'alice')}"
    members.hub.run(question)
    shell("fedspn identity revoke member alice", north.folder)
    north.upgrade("--reuse-values --set-file revocations.north=member/north.crl")
    eventually(lambda: "revoked" in members.hub.attempt(question).stderr, 180)
    north.upgrade("--reuse-values --set revocations=null")
    assert "north.crl" in north.run("kubectl -n fedspn get cm party-party-revocations -o yaml")
    assert_close(members.risks("heart"), risks)


def test_a_renewed_certificate_is_served_with_no_restart(members, risks):
    river = members.river

    def expiry():
        metrics = river.run(fetching(f"http://{address_of_pod(river)}:9400/metrics"))
        return float(re.search(r"\\nfedspn_certificate_expiry_\w+ ([\d.e+]+)", metrics)[1])

    pods, before = identities_of_pods(river), expiry()
    river.run(documented("identity renew"))
    eventually(lambda: expiry() > before, 180)
    assert identities_of_pods(river) == pods
    assert_close(members.risks("heart"), risks)


def test_a_party_and_the_coordinator_come_back_from_backups_after_losing_their_volumes(
    members, risks
):
    def lose_and_restore(member):
        member.run(documented("fedspn backup"))
        claim = "state-party-party-0"
        member.run(f"kubectl -n fedspn delete pvc/{claim} pod/party-party-0")
        member.run(documented("fedspn restore"))

    jobs = members.fedspn("jobs list --json")
    members.cluster.add_volumes(2)
    side_by_side(lose_and_restore, (members.river, members.hub))
    members.wait_until_ready()
    assert_close(members.risks_once_it_answers("heart"), risks)  # it needs all three holders
    assert json.loads(members.river.site("privacy --json"))["epsilon_spent"] == 1
    assert members.fedspn("jobs list --json") == jobs


def test_an_uninstall_leaves_only_the_volume_and_a_new_install_takes_it_up(members, risks):
    river = members.river
    river.run(HELM_TEST)
    river.run("helm -n fedspn uninstall party --wait")
    eventually(lambda: not river.items("pods"), 120)
    assert "state-party-party-0" in [claim["metadata"]["name"] for claim in river.items("pvc")]
    install(river)
    members.publish_addresses()  # a new Service has a new address
    members.wait_until_ready()
    assert_close(members.risks_once_it_answers("heart"), risks)
