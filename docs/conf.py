"""Sphinx's settings. `make docs` lays docs/ and the executed notebooks in one folder for it."""

import configparser
import json
import re
from pathlib import Path
from typing import Any

import coxnb

DOCS = Path(__file__).resolve().parent
settings = configparser.ConfigParser()
settings.read(DOCS.parent / "settings.ini", encoding="utf-8")

project, author = settings["project"]["name"], settings["project"]["author"]
copyright = f"{author}. Licence: {settings['project']['license']}"
release = coxnb.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
exclude_patterns = ["contents.md"]
nb_execution_mode = "off"  # execute.py has run them
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = settings["docs"]["theme"]
html_title = project
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_search_summary = False  # a browser cannot fetch those from files
html_sidebars: dict[str, list[str]] = {
    page: [] for page in ("tutorials/quick_start", "api", "contributing")
}
html_context = {"default_mode": "light"}  # the figures are drawn for a white page
html_theme_options = {
    "header_links_before_dropdown": 7,
    "navbar_end": [],
    "secondary_sidebar_items": ["page-toc"],
    "footer_start": ["copyright"],
    "footer_end": [],
}

DIRECTIVE = re.compile(r"^#\|.*\n?", re.MULTILINE)


def _for_readers(cell: dict[str, Any]) -> bool:
    """Take nbdev's directives out of a cell, and say whether anything is left to show."""
    if cell["cell_type"] != "code":
        return True
    source = "".join(cell["source"])
    cell["source"] = DIRECTIVE.sub("", source).strip()
    return bool(cell["source"]) and not source.startswith("#| hide")


def _contents(name: str, text: str) -> str:
    """The pages below one: the site's own, or a folder's notebooks in the order of its links."""
    if name == "index":
        return (DOCS / "contents.md").read_text(encoding="utf-8")
    present = sorted(path.stem for path in (DOCS.parent / "nbs" / name).parent.glob("*.ipynb"))
    pages = dict.fromkeys([*re.findall(r"\]\((\w+)\.ipynb\)", text), *present])
    return "\n".join(["```{toctree}", ":hidden:", *(p for p in pages if p != "package"), "```"])


def _prepare(app: Any, name: str, source: list[str]) -> None:
    # Links are written to work in the repository, where the two folders lie side by side.
    text = re.sub(r"(\]\((?:\.\./)*)\.\./(?:nbs|docs)/", r"\1", source[0])
    if str(app.env.doc2path(name)).endswith(".ipynb"):
        notebook = json.loads(text)
        notebook["cells"] = list(filter(_for_readers, notebook["cells"]))
        notebook["metadata"]["language_info"] = {"name": "python"}
        if name == "index" or (name.endswith("/package") and name != "api/package"):
            contents = _contents(name, text)
            notebook["cells"].append(
                {"cell_type": "markdown", "id": "contents", "metadata": {}, "source": contents}
            )
        text = json.dumps(notebook)
    source[0] = text


def setup(app: Any) -> dict[str, bool]:
    """Sphinx calls this when it starts."""
    app.connect("source-read", _prepare)
    return {"parallel_read_safe": True}
