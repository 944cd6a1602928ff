"""The site's build, on a few made-up pages. `make docs` runs it on the real ones."""

import re
import subprocess
import sys

import pytest

from tests.federation import ROOT

pytestmark = pytest.mark.slow


def build(folder, new_page):
    (folder / "docs").mkdir(exist_ok=True)
    (folder / "README.md").write_text("# Home\n\n## A heading\n")
    (folder / "docs/new.md").write_text(f"# A new page\n\n{new_page}\n")
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning"]
    command += ["-c", ROOT / "docs/site", folder, folder / "site"]
    return subprocess.run(command, capture_output=True, text=True)


def test_each_kind_of_broken_link_fails_the_build(tmp_path):
    targets = ["no-page.md", "../README.md#no-anchor", "#no-heading", "../no-file.py", "no-folder/"]
    links = [f"[text]({target})" for target in targets]
    result = build(tmp_path, "\n\n".join([*links, "![text](no-image.png)"]))
    assert result.returncode != 0
    for name in ("no-page", "no-anchor", "no-heading", "no-file", "no-folder", "no-image"):
        assert name in result.stderr


def test_the_site_has_new_pages_and_the_references_and_loads_nothing_from_elsewhere(tmp_path):
    (references := tmp_path / "docs").mkdir()
    for page in (ROOT / "docs/reference").glob("*.md"):
        markers = re.findall(r"<!--.*-->", page.read_text())
        (references / page.name).write_text("\n\n".join([f"# {page.stem}", *markers]))
    result = build(tmp_path, "Aardvark. [Home](../README.md#a-heading), [a folder](../docs).")
    assert result.returncode == 0, result.stderr

    site = tmp_path / "site"
    assert 'href="docs/new.html"' in (site / "index.html").read_text()
    assert "aardvark" in (site / "searchindex.js").read_text()
    assert 'id="fedspn.Model.predict_proba"' in (site / "docs/sdk.html").read_text()
    assert "fedspn site approve" in (site / "docs/commands.html").read_text()
    assert "policy.privacy.max_epsilon" in (site / "docs/settings.html").read_text()
    remote = re.compile(r"""(<link[^>]+href=|src=|url\(|@import )["']?(https?:)?//""")
    for file in [*site.rglob("*.html"), *site.rglob("*.css")]:
        assert not remote.search(file.read_text()), file
