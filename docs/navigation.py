"""A Sphinx extension for getting about: the sidebar, downloads, and links to the source.

The theme's own sidebar works through a section's whole tree for each page, and the book has
hundreds. This one lists only the pages beside the present one, and those just below it.
"""

import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from sphinx import addnodes

LONGEST_SIDEBAR = 45  # entries. Of a longer list, only the present page's group is shown.


@dataclass(frozen=True)
class Group:
    """One table of contents: its caption, and the name and title of each page."""

    caption: str
    pages: dict[str, str]


@cache
def _groups(env: Any, page: str) -> list[Group]:
    return [
        Group(
            tree.get("caption") or "",
            {name: title or env.titles[name].astext() for title, name in tree["entries"]},
        )
        for tree in env.tocs[page].findall(addnodes.toctree)
    ]


@cache
def _parents(env: Any) -> dict[str, str]:
    return {page: parent for parent, pages in env.toctree_includes.items() for page in pages}


def _nearby(env: Any, page: str) -> dict[str, Any] | None:
    parent = _parents(env).get(page)
    if parent is None:
        return None
    top = page if parent == env.config.root_doc else parent
    groups = _groups(env, top)
    if sum(len(group.pages) for group in groups) > LONGEST_SIDEBAR:
        groups = [group for group in groups if page in group.pages]
    below = [] if top == page else _groups(env, page)
    title = env.titles[top].astext()
    return {"top": top, "title": title, "groups": groups, "below": below} if groups else None


def _add_context(app: Any, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    context["nearby"] = _nearby(app.env, page)
    if not context["nearby"]:
        context["sidebars"] = []
    if page in (app.config.root_doc, "gallery"):  # these need the width
        context["secondary_sidebar_items"] = []
    notebook = f"notebooks/{page}.ipynb"
    if page != app.config.root_doc and Path(app.srcdir, "extra", notebook).exists():
        context["notebook"] = notebook


def _link_source(
    app: Any, kind: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """End the help of a function or class with a link to the notebook that defines it."""
    if kind in ("function", "class", "exception") and value.__module__.startswith("coxnb."):
        parts = value.__module__.split(".")[1:]
        is_folder = hasattr(sys.modules[value.__module__], "__path__")
        page = "/".join(["api", *parts, *["package"] * is_folder])
        lines += ["", ".. rst-class:: source-notebook", "", f"Its notebook: :doc:`/{page}`", ""]


def setup(app: Any) -> dict[str, bool]:
    """Sphinx calls this when it starts."""
    app.connect("html-page-context", _add_context, priority=900)  # after the theme
    app.connect("autodoc-process-docstring", _link_source, priority=900)  # after napoleon
    return {"parallel_read_safe": True}
