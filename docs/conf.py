"""Sphinx settings. The build needs no network and executes no notebook."""

from typing import NewType

import numpy.typing

import tmtl

# Otherwise each ArrayLike in a signature is spelled out as a union of NumPy's private types.
numpy.typing.ArrayLike = NewType("ArrayLike", object)
numpy.typing.ArrayLike.__module__ = "numpy.typing"

project = "tmtl"
author = "The tmtl developers"
copyright = author
version = release = tmtl.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_copybutton"]
templates_path = ["_templates"]
exclude_patterns = ["_build", "**.ipynb_checkpoints"]
default_role = "literal"

autodoc_typehints = "description"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
# Returns sections are prose, since the types are in the signatures.
napoleon_custom_sections = ["Returns", ("Attributes", "params_style")]

myst_enable_extensions = ["amsmath", "colon_fence", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"

html_theme = "sphinx_book_theme"
html_title = project
html_theme_options = {"navigation_with_keys": False}
copybutton_exclude = ".linenos, .gp, .go"

# It differs from a function's name only by case, which some file systems ignore.
autosummary_filename_map = {"tmtl.Heterogeneity": "tmtl.Heterogeneity-class"}
