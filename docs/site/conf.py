"""Sphinx's settings for `make docs`. Sources are read from the root, so links work as on disk."""

import sys
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parent), str(Path(__file__).parents[2])]

project = "fedspn"
root_doc = "README"
source_suffix = {".md": "markdown"}
include_patterns = ["README.md", "SECURITY.md", "docs", "docs/**"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "pages"]

smartquotes = False  # it would turn the hyphens of a flag into a dash
myst_heading_anchors = 6
default_role = "literal"  # so that `name` is code in a docstring, as it is in Markdown
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_numpy_docstring = False
napoleon_use_ivar = True  # or each attribute of a dataclass would be defined twice
python_maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"
# A block that Pygments cannot colour is shown plain.
suppress_warnings = ["misc.highlighting_failure"]

html_theme = "furo"
html_title = "fedspn"
html_show_copyright = False
html_show_sourcelink = False
