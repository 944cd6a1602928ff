"""A Sphinx extension that turns the repository's plain Markdown into the site's pages."""

import re
import shutil
from pathlib import Path

import references
from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

_GENERATED = re.compile(r"<!-- generated: (\w+) -->")
_LISTED_PAGE = re.compile(r"^\| \[[^]]+\]\(([^)#]+)\.md\)", re.MULTILINE)


def _navigation(readme: str, pages: set[str]) -> str:
    """Follows the order of the README's table of pages. Pages that it omits come last."""
    listed = [page for page in _LISTED_PAGE.findall(readme) if page in pages]
    entries = "\n".join(dict.fromkeys([*listed, *sorted(pages)]))
    return f"\n```{{toctree}}\n:hidden:\n\n{entries}\n```\n"


def _complete_source(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = _GENERATED.sub(lambda marker: references.GENERATORS[marker[1]](), source[0])
    if page == app.config.root_doc:
        source[0] += _navigation(source[0], app.env.found_docs - {page})


def _unlink_folders(app: Sphinx, document: nodes.document) -> None:
    """The site has no page for a folder of the repository, so such a link becomes its text."""
    beside = Path(app.env.doc2path(app.env.docname)).parent
    for link in list(document.findall(addnodes.pending_xref)):
        if link.get("reftype") == "myst" and (beside / link["reftarget"]).is_dir():
            link.replace_self(link.children)


def _skip_inherited(app: Sphinx, kind: str, name: str, member: object, *_: object) -> bool | None:
    """Leaves out the methods that scikit-learn adds to each estimator."""
    return True if str(getattr(member, "__module__", "")).startswith("sklearn.") else None


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete_source)
    app.connect("doctree-read", _unlink_folders)
    app.connect("autodoc-skip-member", _skip_inherited)
    app.connect("build-finished", _add_index)
