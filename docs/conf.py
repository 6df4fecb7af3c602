"""Sphinx's settings for the manual. `make docs` builds it into build/docs."""

import epiopt

project, release, author = "epiopt", epiopt.__version__, "the epiopt maintainers"
copyright = author
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = "epiopt"
default_role = "literal"  # Docstrings mark code with single backquotes, as the pages do.
autodoc_default_options = {"members": True, "show-inheritance": False}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
