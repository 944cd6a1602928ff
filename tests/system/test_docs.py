"""The docs' commands run, their sample settings parse, and their links lead somewhere."""

import re

import pytest
import yaml

from fedspn.base.files import parse
from fedspn.base.profile import Profile
from services.coordinator.config import CoordinatorConfig
from services.gateway.config import GatewayConfig
from services.party.config import PartyConfig, Policy
from services.relay.config import RelayConfig
from spn.schema import Schema
from tests.documents import blocks, shell
from tests.federation import ROOT, cli, real_data

ORIGINALS = {
    "hungarian": "budapest",
    "cleveland": "cleveland",
    "va": "long-beach",
    "switzerland": "switzerland",
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    for original, centre in ORIGINALS.items():
        rows = real_data(f"heart/{centre}.csv").read_text().partition("\n")[2]
        (tmp_path / f"processed.{original}.data").write_text(rows)
    try:
        output = shell("".join(blocks("docs/tutorial.md", "(?:ba)?sh")), tmp_path)
    finally:
        cli("local", "down", tmp_path / "fed")
    risk = float(re.search(r"^p-17,.*,(.*)$", output, re.M)[1])
    assert risk == pytest.approx(0.9, abs=0.05)
    assert float(output.split()[-1]) == pytest.approx(risk, abs=1e-4)
    assert (tmp_path / "report.html").read_text().count("<svg") == 3
    assert "Internal validation" in (tmp_path / "study.html").read_text()


def test_sample_settings_parse_and_state_the_real_defaults():
    models = (PartyConfig, CoordinatorConfig, GatewayConfig, RelayConfig, Profile)
    samples = map(yaml.safe_load, blocks("docs/configuration.md", "yaml"))
    party, *_ = [
        parse(model, sample, "the docs") for model, sample in zip(models, samples, strict=True)
    ]
    assert party.policy == Policy(privacy={"required": True, "max_epsilon": 1, "total_epsilon": 4})
    assert parse(Schema, yaml.safe_load(blocks("docs/data.md", "yaml")[0]), "the docs").fields


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_runbooks_and_cited_tests_exist():
    alerts = (ROOT / "deploy/prometheus/alerts.yaml").read_text()
    links = [(ROOT / "README.md", url) for url in re.findall(r"runbook_url: (.*)", alerts)]
    for page in PAGES:
        links += [(page, url) for url in re.findall(r"\]\((?!http)(.*?)\)", page.read_text())]
        links += [
            (ROOT / "README.md", f) for f in re.findall(r"`(tests/[\w/.]+)`", page.read_text())
        ]
    assert len(links) > 40
    for page, url in links:
        name, _, anchor = url.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), (page, url)
        assert not anchor or anchor in anchors(target), (page, url)
