"""Sphinx settings. The build fetches nothing: ``sphinx-build -W docs docs/_build``."""

from importlib.metadata import version as _version

project = "xsdeim"
release = _version("xsdeim")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

myst_heading_anchors = 3
default_role = "py:obj"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_rtype = False

html_theme = "sphinx_book_theme"
html_title = "xsdeim"
html_show_copyright = False
html_theme_options = {"footer_content_items": [], "navbar_persistent": []}
