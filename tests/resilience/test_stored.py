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
    with federation:
        client = federation.client
        assert [job.id for job in client.list_jobs()] == expected["jobs"]
        assert [f"{m.name}@{m.version}" for m in client.list_models()] == list(expected["answers"])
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
            assert federation.site_json("c", "models")["models"][-1]["state"] == "withdrawn"
            with pytest.raises(fedspn.NotFoundError, match="site c withdrew from it: A test"):
                client.model("taken")
