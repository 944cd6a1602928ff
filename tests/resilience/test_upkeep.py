"""What keeps a service going, tested without a federation: tasks, files and inventories."""

import asyncio
import os
import stat
from types import SimpleNamespace

import pytest
from prometheus_client import REGISTRY

from fedspn.base.files import write
from fedspn.base.trust.identity import Identity
from fedspn.base.wire.refreshes import single_refresh
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest, ModelVersion, Sharing
from fedspn.v1.party_pb2 import GetInventoryResponse
from fedspn.v1.relay_pb2 import RelayRing
from services.cli.terminal import job_progress
from services.cli.train import leaving_the_job_running
from services.common.tasks import Background
from services.coordinator.inventory_cache import InventoryCache
from services.pages.csv import text_output
from services.party.inventory_reports import InventoryReports
from services.party.refresh_steps import objections_to_refresh
from services.relay.config import RelayConfig
from services.relay.switchboard import Switchboard


def test_a_loop_that_fails_is_counted_and_started_again():
    async def run():
        background, errors, done = Background(), [OSError(), KeyError()], asyncio.Event()

        async def loop():
            if errors:
                raise errors.pop()
            done.set()

        background.keep("flaky", loop)
        await done.wait()
        await background.stop()

    asyncio.run(run())
    assert REGISTRY.get_sample_value("fedspn_task_failures_total", {"task": "flaky"}) == 2


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
@pytest.mark.parametrize("linked", [False, True])
def test_a_replaced_file_keeps_its_mode_and_a_failure_leaves_it_whole(tmp_path, mode, linked):
    (target := tmp_path / "risks.csv").write_text("old")
    target.chmod(mode)
    if out := linked and tmp_path / "link.csv":
        out.symlink_to(target.name)

    def fail():
        with text_output(out or target) as stream:
            stream.write("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert target.read_text() == "old"
    with text_output(out or target) as stream:
        stream.write("new")
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == ("new", mode)
    assert len(list(tmp_path.iterdir())) == 1 + linked
    assert not out or out.is_symlink()


def test_a_key_is_private_even_if_the_old_file_was_not(tmp_path):
    (key := tmp_path / "tls.key").touch()
    key.chmod(0o644)
    write(key, "secret", private=True)
    assert stat.S_IMODE(key.stat().st_mode) == 0o600


def test_a_name_for_an_open_file_is_written_through(tmp_path):
    with (tmp_path / "redirected").open("w+") as opened:
        (stdout := tmp_path / "stdout").symlink_to(f"/dev/fd/{opened.fileno()}")
        write(stdout, "rows")
        assert os.pread(opened.fileno(), 9, 0) == b"rows"


@pytest.mark.parametrize("confirmed", [False, True])
def test_ctrl_c_says_that_a_job_goes_on_only_if_there_is_one(capsys, confirmed):
    job = SimpleNamespace(id="0" * 32, kind="train", model="m", version=1, steps=(), stages=())

    def interrupt():
        with leaving_the_job_running(), job_progress() as progress:
            if confirmed:
                progress(job)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupt()
    assert ("The job goes on" in capsys.readouterr().err) == confirmed


def test_only_changes_to_an_inventory_are_sent_and_the_coordinator_has_all_of_it():
    def held(version, suffix="shares"):
        manifest = Manifest(name="m", version=version, sharing=Sharing(id=f"{version:032x}"))
        return {f"{manifest.sharing.id}.{suffix}": (bytes([version]), manifest)}

    files, deleted, sizes = {k: v for n in range(1, 200) for k, v in held(n).items()}, [], []
    party = SimpleNamespace(
        shares=SimpleNamespace(fingerprints=lambda: (files, [])),
        state=SimpleNamespace(deleted=lambda: deleted, reasons=dict),
    )
    reports, cache = InventoryReports(party, list), InventoryCache()

    async def call(request, kind, timeout):
        sent = b"".join(part.SerializeToString() for part in reports.since(request.known))
        sizes.append(len(sent))
        return GetInventoryResponse.FromString(sent)

    def fetched():
        remote = SimpleNamespace(link=SimpleNamespace(member="a"), call=call)
        inventory = asyncio.run(cache.fetch(remote, 1)).inventory
        assert list(inventory.deleted) == deleted
        return sorted((h.manifest.version, h.published) for h in inventory.holdings)

    assert fetched() == fetched() == [(n, True) for n in range(1, 200)]
    del files[next(iter(held(1)))]
    files |= held(200, "staged")
    deleted.append(ModelVersion(name="m", version=1))
    assert fetched() == fetched() == [(n, n < 200) for n in range(2, 201)]
    assert sizes[1] == sizes[3] < 32 < sizes[2] < 200 < sizes[0]
    reports = InventoryReports(party, list)  # the party has restarted
    assert len(fetched()) == 199


@pytest.mark.parametrize(
    ("change", "objection"),
    [
        (lambda spec, whole: None, None),
        (lambda spec, whole: spec.cast.holders.append("d"), "not those that were approved"),
        (lambda spec, whole: setattr(spec.cast, "threshold", 0), "not those that were approved"),
        (lambda spec, whole: spec.cast.members.append("new"), "not those that were approved"),
        (lambda spec, whole: spec.source.trained_by.append("e"), "not those that were approved"),
        (lambda spec, whole: setattr(spec, "revision", 0), "not those that were approved"),
        (lambda spec, whole: setattr(spec, "version", 3), "not among those"),
        (lambda spec, whole: setattr(spec.request, "payload", b"other"), "does not know"),
        (lambda spec, whole: setattr(whole, "state", "pending"), "not approved"),
        (lambda spec, whole: setattr(whole, "state", "rejected"), "rejected it"),
    ],
)
def test_one_approval_covers_only_the_versions_and_terms_that_were_shown(change, objection):
    request = pb.JobRequest(job_id="1" * 32, model="m", versions=[1, 2, 3], queriers=["*"])
    cast = pb.Cast(holders="abc", threshold=1, members="abc")
    plan = pb.JobSpec(cast=cast, revision=2, versions=[1, 2])
    whole = SimpleNamespace(spec=pb.JobSpec(refreshes=[plan]), state="approved", reason="")
    spec = pb.JobSpec(cast=cast, revision=2, version=2)
    change(spec, whole)
    state = SimpleNamespace(job={request.job_id: whole}.get)
    found = next(objections_to_refresh(state, spec, single_refresh(request, spec.version)), None)
    assert found is None if objection is None else objection in found


def test_the_relay_calls_a_party_again_once_a_second_copy_of_it_has_gone():
    class Listener:
        def __init__(self):
            self.sent, self.closed = asyncio.Queue(), asyncio.Event()
            self.send, self.recv = self.sent.put, self.closed.wait

    async def run():
        roster = SimpleNamespace(member=lambda name: SimpleNamespace(relayed=True))
        config = RelayConfig(roster="roster.yaml", identity=".")
        board = Switchboard(config, SimpleNamespace(roster=roster))
        first, second, listening = Listener(), Listener(), []
        for each in (first, second):
            listening.append(asyncio.create_task(board._listen(each, Identity("a", "party"))))
            await each.sent.get()
        second.closed.set()
        await listening[1]
        call = asyncio.create_task(board._splice(None, "a", RelayRing(pipe=b"wanted")))
        rung = asyncio.create_task(first.sent.get())
        await asyncio.wait([call, rung], return_when=asyncio.FIRST_COMPLETED)
        return RelayRing.FromString(rung.result()).pipe

    assert asyncio.run(run()) == b"wanted"
