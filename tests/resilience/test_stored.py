"""What an earlier release stored still opens. The shares are test-only, and no key is kept."""

import json
import shutil

import pytest

import fedspn
from fedspn.base.files import load
from fedspn.base.trust.roster import Card, Roster
from tests.federation import Federation, assert_close, cli, small_sites
from tests.resilience.store_federation import STORED


@pytest.mark.parametrize("stored", sorted(STORED.iterdir()), ids=lambda path: path.name)
def test_a_stored_federation_opens_whole(stored, tmp_path):
    expected = json.loads((stored / "expected.json").read_text())
    roster = load(Roster, stored / "roster.yaml")
    assert roster.fingerprint == expected["fingerprint"]
    assert load(Card, stored / "card.yaml").member == roster.member("a")

    federation = Federation(tmp_path, small_sites(tmp_path), **expected.get("layout", {}))
    for name in [*federation.parties, "coordinator"]:
        shutil.copytree(stored / name, federation.folder.path / name, dirs_exist_ok=True)
    if "overlap" in expected:
        overlap = load(Roster, stored / "overlap-roster.yaml")
        assert overlap.fingerprint == expected["overlap"]
        assert load(Card, stored / "overlap-card.yaml").member == overlap.member("a")
    if (stored / "a.zip").exists():
        shutil.rmtree(federation.folder.path / "a")
        cli("restore", stored / "a.zip", "--config", federation.folder.config("a"))
    with federation:
        client = federation.client
        assert [job.id for job in client.list_jobs()] == expected["jobs"]
        models = [f"{m.name}@{m.version}" for m in client.list_models()]
        assert models == [*expected["answers"], *expected.get("survival", {})]
        for model, answers in expected.get("survival", {}).items():
            assert_close(client.model(model).survival(expected["rows"], times=[1])[1], answers)
        for job, estimates in expected.get("curves", {}).items():
            assert [point["estimate"] for point in client.tabulation(job).survival] == estimates
        for model, answers in expected["answers"].items():
            assert_close(client.model(model).log_density(expected["rows"]), answers)
            client.refresh_model(model)
            assert_close(client.model(model).log_density(expected["rows"]), answers)
        assert client.train("stacked", components=3).version == 3
        config = federation.folder.config("a")
        cli("site", "audit", "--config", config, "--expect", expected["audit_head"])
        if "layout" in expected:
            assert federation.site_json("a", "privacy")["epsilon_spent"] == 1
            assert_close(
                fedspn.load(stored / "noisy.json").log_density(expected["rows"]),
                expected["answers"]["noisy@1"],
            )
            listed = federation.site_json("c", "models")["models"]
            assert ["taken" in str(m) for m in listed if m["state"] == "withdrawn"] == [True]
            with pytest.raises(fedspn.NotFoundError, match="site c withdrew from it: A test"):
                client.model("taken")
