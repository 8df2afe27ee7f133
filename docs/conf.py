"""Sphinx's settings. Build with `sphinx-build -W docs docs/_build`."""

import dccdf.estimators
import dccdf.experiments
import dccdf.theory
from dccdf.pickling.public_paths import DEFINED_IN

project = "dccdf"
release = dccdf.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = "dccdf"
html_show_copyright = False

# autodoc reads the order of a class's members, and their `#:` comments, in its `__module__`.
for public, module in DEFINED_IN.items():
    public.__module__ = module


def escape_bars(app, what, name, obj, options, lines):
    """Docstrings write |x| for a magnitude, which reStructuredText takes for a substitution."""
    lines[:] = [
        line if ">>>" in line or "``" in line else line.replace("|", r"\|") for line in lines
    ]


def setup(app):
    app.connect("autodoc-process-docstring", escape_bars)
