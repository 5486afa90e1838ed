"""Sphinx settings. Build with ``sphinx-build -W docs build/html``."""

import sys
from pathlib import Path

import etereg

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "etereg"
version = release = etereg.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # so that the site needs no network
    "myst_nb",
    "numpydoc",
    "sphinx_design",
    "thumbnails",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["deflist", "dollarmath"]
myst_dmath_allow_digits = False  # a price is no formula
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs, and the tests run them

default_role = "py:obj"
add_module_names = False  # the modules inside the package are not public
# The docstrings give the parameters' types in words, and the annotations give the return types.
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
smartquotes = False  # option values are shown as they are typed

html_theme = "pydata_sphinx_theme"
html_title = f"etereg {version}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False
# Pages with no neighbours to list, or with wide tables.
_FULL_WIDTH = (
    "index",
    "idea",
    "getting-started",
    "reading",
    "comparison",
    "examples/*",
    "validation",
    "paper",
)
html_sidebars = {page: [] for page in _FULL_WIDTH}
html_theme_options = {"navigation_with_keys": False, "show_toc_level": 2}
