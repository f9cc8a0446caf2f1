"""Sphinx's settings. It reads build/pages/, which pages.py lays out."""

import configparser
import sys
from pathlib import Path

import coxnb

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS))
settings = configparser.ConfigParser()
settings.read(DOCS.parent / "settings.ini", encoding="utf-8")

project, author = settings["project"]["name"], settings["project"]["author"]
copyright = f"{author}. Licence: {settings['project']['license']}"
release = coxnb.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "sphinx_design",
    "navigation",
]
exclude_patterns = ["extra"]
templates_path = [str(DOCS / "templates")]  # autosummary finds them only by their full path
nb_execution_mode = "off"  # execute.py has run them
myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 3
default_role = "code"

autosummary_generate = ["api.md"]
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
add_module_names = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

# A copied example loses its prompts and its output.
copybutton_exclude = ".linenos, .gp, .go"
copybutton_selector = "div.highlight pre:not(.cell_output pre)"

html_theme = settings["docs"]["theme"]
html_title = project
html_static_path = ["static"]
html_extra_path = ["../build/pages/extra"]
html_css_files = ["site.css"]
html_js_files = ["search.js"]
html_copy_source = html_use_index = False
html_search_scorer = str(DOCS / "templates/scorer.js")
html_sidebars = {"**": ["nearby"]}
html_context = {"default_mode": "light"}  # the figures are drawn for a white page
html_theme_options = {
    "header_links_before_dropdown": 8,
    "navbar_end": [],
    "navbar_persistent": ["search-button"],
    "article_header_end": ["download"],
    "primary_sidebar_end": [],
    "secondary_sidebar_items": ["page-toc"],
    "show_toc_level": 2,  # the members of a class
    "templates_skip_empty_check": ["navbar-nav.html", "nearby.html", "download.html"],
    "footer_start": ["copyright"],
    "footer_end": [],
}
