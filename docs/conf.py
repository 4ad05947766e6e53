"""Sphinx's settings. `make docs` builds the site."""

import sys
from pathlib import Path

import mmanova_ppl

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "mmanova-ppl"
release = mmanova_ppl.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "manual"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False

# Docstrings mark code with single backticks, as Markdown does.
default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
add_module_names = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_site/manual.css"]
html_css_files = ["manual.css"]
