"""Sphinx's settings. `scripts/docs` builds the site, with the checkout's root as its source."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

_DOCS = Path(__file__).parent
sys.path.append(str(_DOCS / "site"))

project = "Atomo"
release = installed_version("atomo-torch")
extensions = [
    "breathe",
    "myst_parser",
    "public_names",
    "sphinx.ext.autodoc",
    "sphinx_external_toc",
    "sphinxarg.ext",
]

include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**.md"]
# The first two only save a walk through them. `benchmarks/reproduce.py draw` writes the third.
exclude_patterns = [".*", "build", "docs/internals/paper/tables.md"]
root_doc = "docs/index"
external_toc_path = "docs/toc.yml"
myst_heading_anchors = 6  # These are GitHub's anchors, so a link that passes here works there.
myst_ref_domains = ["std"]  # A link to an anchor must not pass by finding a function of that name.
smartquotes = False  # They would turn the two hyphens of an option into a dash.

default_role = "literal"  # In a docstring, as in Markdown, single backticks mark code.
autodoc_default_options = {"members": True, "undoc-members": True, "show-inheritance": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True  # The `repr` of a ReduceOp or a process set is not Python.
autodoc_mock_imports = ["accelerate", "lightning", "pytorch_lightning", "transformers"]
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

breathe_projects = {"atomo": str(_DOCS.parent / "build/doxygen/xml")}
breathe_default_project = "atomo"
breathe_default_members = ("members", "undoc-members")

html_theme = "furo"
html_extra_path = ["site/index.html"]
html_copy_source = False
html_show_copyright = False
