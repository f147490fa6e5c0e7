"""Sphinx's settings, for `make docs`."""

import gpudca

project, release = "gpudca", gpudca.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
default_role = "code"
autodoc_mock_imports = ["torch"]  # the docs build without it
autodoc_typehints = "none"  # an array of any library is `Any`, which says nothing
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_use_ivar = True

#: Classes show the methods that they inherit from this package, and not those of its bases.
autodoc_default_options["inherited-members"] = "BaseEstimator,BaseException,object"


def _skip(app, what, name, member, skip, options):
    """Metadata routing is described in scikit-learn's manual."""
    return skip or name.endswith(("_request", "_routing"))


def setup(app):
    app.connect("autodoc-skip-member", _skip)
