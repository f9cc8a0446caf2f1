"""Lay out the site's pages for Sphinx, in build/pages/: docs/ and the executed notebooks.

python docs/pages.py

Only a file that has changed is written, so that Sphinx reads only those again.
"""

import ast
import json
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gallery
from execute import DOCS, ROOT, SOURCE, executed, sources

PAGES = ROOT / "build/pages"
DOWNLOADS = "extra/notebooks"  # Sphinx copies extra/ into the site as it is
DIRECTIVE = re.compile(r"^#\|.*\n?", re.MULTILINE)
LINK = re.compile(r"(?<=\]\()([\w./-]+\.(?:md|ipynb))(?=[#)])")

Notebook = dict[str, Any]


def page_of(path: Path) -> Path:
    """Where a file of docs/ or nbs/ lies among the pages. One that was run is a notebook there."""
    page = Path(*path.relative_to(ROOT).parts[1:])
    return page.with_suffix(".ipynb") if executed(path).exists() else page


def relink(text: str, path: Path) -> str:
    """Links are written to work in the repository. Point them at the pages."""

    def moved(link: re.Match[str]) -> str:
        target = (path.parent / link[0]).resolve()
        if not (target.is_relative_to(DOCS) or target.is_relative_to(SOURCE)):
            return link[0]
        return Path(os.path.relpath(page_of(target), page_of(path).parent)).as_posix()

    return LINK.sub(moved, text)


def _only_checks(node: ast.AST) -> bool:
    if isinstance(node, ast.For | ast.If | ast.With):
        return all(map(_only_checks, [*node.body, *getattr(node, "orelse", [])]))
    return isinstance(node, ast.Assert)


def without_asserts(code: str) -> str:
    """The code without its `assert` statements, or any loop that holds nothing else."""
    if not re.search(r"^\s*assert\b", code, re.MULTILINE):
        return code
    checks = filter(_only_checks, ast.walk(ast.parse(code)))
    hidden = {line for node in checks for line in range(node.lineno, node.end_lineno + 1)}
    kept = (text for line, text in enumerate(code.split("\n"), 1) if line not in hidden)
    return re.sub(r"\n{4,}", "\n\n\n", "\n".join(kept)).strip()


def _for_readers(notebook: Notebook, path: Path) -> Iterator[dict[str, Any]]:
    """The cells as the site shows them. In the source, an `assert` is part of the argument."""
    is_source = path.is_relative_to(SOURCE / "api") or path.is_relative_to(SOURCE / "book")
    for cell in notebook["cells"]:
        text, metadata = "".join(cell["source"]), dict(cell["metadata"])
        if cell["cell_type"] != "code":
            yield cell | {"source": relink(text, path)}
            continue
        code = DIRECTIVE.sub("", text).strip()
        code = code if is_source else without_asserts(code)
        if "#| echo: false" in text:
            metadata["tags"] = [*metadata.get("tags", []), "remove-input"]
        figures = (each["data"] for each in cell["outputs"] if "image/png" in each.get("data", {}))
        if said := ["".join(figure.get("text/plain", "")) for figure in figures]:
            metadata["mystnb"] = {"image": {"alt": " ".join(said)}}
        if code and not text.startswith("#| hide"):
            yield cell | {"source": code, "metadata": metadata}


def _contents(path: Path, text: str) -> str:
    """The pages below a notebook: the site's own, or a folder's in the order of its links."""
    if path == SOURCE / "index.ipynb":
        return (DOCS / "contents.md").read_text(encoding="utf-8")
    if path.stem != "package" or path.parent == SOURCE / "api":
        return ""
    book = (DOCS / "book.md").read_text(encoding="utf-8")
    present = sorted(each.stem for each in path.parent.glob("*.ipynb"))
    folders = [
        f"{each.parent.name}/package"
        for each in sorted(path.parent.glob("*/package.ipynb"))
        if each.relative_to(SOURCE).with_suffix("").as_posix() not in book
    ]
    pages = dict.fromkeys([*re.findall(r"\]\((\w+)\.ipynb\)", text), *present, *folders])
    return "\n".join(["```{toctree}", ":hidden:", *(p for p in pages if p != "package"), "```"])


def _page(notebook: Notebook, path: Path) -> bytes:
    cells = list(_for_readers(notebook, path))
    prose = "\n".join(cell["source"] for cell in cells if cell["cell_type"] == "markdown")
    if contents := _contents(path, prose):
        cells.append({"cell_type": "markdown", "id": "below", "metadata": {}, "source": contents})
    metadata = notebook["metadata"] | {"language_info": {"name": "python"}}
    return json.dumps(notebook | {"cells": cells, "metadata": metadata}).encode()


def _download(notebook: Notebook, path: Path) -> bytes:
    """The notebook to run for oneself, if there is code. Its checks would fail on other data."""
    if path.parent not in (DOCS, SOURCE / "tutorials"):
        return path.read_bytes()
    cells = []
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            code = "".join(cell["source"])
            code = "" if "#| echo: false" in code else without_asserts(code)
            cell = cell | {"source": code, "outputs": []}
        if cell["source"]:
            cells.append(cell)
    if not any(cell["cell_type"] == "code" for cell in cells):
        return b""
    return json.dumps(notebook | {"cells": cells}, indent=1).encode()


def files() -> Iterator[tuple[Path, bytes]]:
    """Every file that Sphinx is to read, by its place in build/pages/."""
    to_run = sources()
    for path in to_run:
        notebook = json.loads(executed(path).read_bytes())
        yield page_of(path), _page(notebook, path)
        if download := _download(notebook, path):
            yield DOWNLOADS / page_of(path), download
    for path in DOCS.glob("*.md"):
        if path.name == "gallery.md":
            yield from gallery.files(relink(path.read_text(encoding="utf-8"), path))
        elif path not in to_run and path.name != "contents.md":
            yield page_of(path), relink(path.read_text(encoding="utf-8"), path).encode()
    for path in [*DOCS.glob("images/*"), *DOCS.glob("*.csv")]:
        yield path.relative_to(DOCS), path.read_bytes()


def main() -> None:
    """Bring build/pages/ up to date."""
    if missing := [str(p.relative_to(ROOT)) for p in sources() if not executed(p).exists()]:
        sys.exit(f"{len(missing)} pages have not been run, such as {missing[0]}. Run: make docs")
    wanted = {PAGES / place: content for place, content in files()}
    for path, content in wanted.items():
        if not path.exists() or path.read_bytes() != content:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    for path in PAGES.rglob("*.*"):
        if path not in wanted and path.suffix != ".rst":  # Sphinx writes those, for the reference
            path.unlink()


if __name__ == "__main__":
    main()
