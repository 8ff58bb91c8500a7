"""Sphinx settings. `make docs` builds the manual with the API reference, and fails on any warning."""

project = "brainenc"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "member-order": "bysource", "show-inheritance": True}
napoleon_use_ivar = True
napoleon_use_param = False
html_theme_options = {"page_width": "1150px"}
html_show_copyright = False
