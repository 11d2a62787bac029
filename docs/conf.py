"""The site that `make docs` builds. Its source is the repository's root, so links work there and in the site alike."""

import re

project = "fstjax"
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build", "calibration", "fstjax", "tests"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
highlight_language = "none"

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

html_theme = "furo"
html_title = "fstjax"


def _keep_bars(app, what, name, item, options, lines):
    """In a docstring |x| is an absolute value, where reStructuredText would see a substitution."""
    lines[:] = [re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", _keep_bars)
