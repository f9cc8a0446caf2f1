"""The notebooks keep the form that lets them be read as a book."""

import json
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CHAPTERS = {
    path: [
        (cell["cell_type"], "".join(cell["source"]))
        for cell in json.loads(path.read_text("utf-8"))["cells"]
    ]
    for folder in ("book", "api")
    for path in sorted((ROOT / "nbs" / folder).rglob("*.ipynb"))
    if ".ipynb_checkpoints" not in path.parts and path != ROOT / "nbs/api/package.ipynb"
}


def test_each_summary_is_one_whole_line():
    """Only its first line becomes the module's docstring."""
    opening = re.compile(r"# .+\n\n> .+[.?](\n\n|\n?\Z)")
    assert [path for path, cells in CHAPTERS.items() if not opening.match(cells[0][1])] == []


def test_each_folder_lists_its_chapters():
    unlisted = [
        path
        for path in CHAPTERS
        if path.stem != "package" and (contents := CHAPTERS.get(path.with_stem("package")))
        if f"]({path.name})" not in contents[0][1]
    ]
    assert unlisted == []


def test_examples_use_no_private_attribute():
    found = [
        (path, name)
        for path, cells in CHAPTERS.items()
        for kind, source in cells
        if kind == "code" and not source.startswith("#| export")
        for name in re.findall(r"(?<!self)\._[a-z]\w*", source)
    ]
    assert found == []
