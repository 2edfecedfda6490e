"""Sphinx's settings. `scripts/docs` builds the site."""

import sys
from pathlib import Path

import pormab_gym

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "pormab-gym"
author = "The pormab-gym developers"
release = pormab_gym.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    # These are in _ext/. They let the pages stay plain Markdown that reads well in the repository.
    "api_reference",
    "mathml",
    "repository_links",
    "sidebar",
]

# Maths and the anchors of headings are written as on GitHub.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = False
myst_heading_anchors = 4

default_role = "code"
highlight_language = "text"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
# NumPy's aliases expand into long unions, and the docstrings say each array's axes instead.
autodoc_typehints = "none"
napoleon_attr_annotations = False
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
