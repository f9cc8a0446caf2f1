"""Turn the lists of docs/gallery.md into cards, each with a figure from the section it links to.

An entry is one line: `- [Title](page#section): what it shows`.
"""

import base64
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path

from docutils.nodes import make_id
from execute import EXECUTED
from myst_parser.mdit_to_docutils.base import default_slugify
from PIL import Image

ENTRY = re.compile(r"^- \[(.+?)\]\(([\w./-]+)\.ipynb(?:#([\w-]+))?\): (.+)$", re.MULTILINE)
LIST = re.compile(r"(?:^- .*\n)+", re.MULTILINE)
HEADING = re.compile(r"^#+ (.+)$", re.MULTILINE)
THUMBNAIL = (560, 380)  # pixels: twice the size on a card, for sharp screens
CARD = """:::{{grid-item-card}} {title}
:img-top: {picture}
:img-alt: {title}
:link: {address}
:link-alt: {title}
{text}
:::"""


def _figure(page: str, section: str) -> tuple[str, str, bytes]:
    """The id of a page's section, and the suffix and content of the first figure from there on."""
    found, anchor = not section, ""
    for cell in json.loads((EXECUTED / f"{page}.ipynb").read_bytes())["cells"]:
        if cell["cell_type"] == "markdown" and not found:
            for heading in HEADING.findall("".join(cell["source"])):
                if default_slugify(heading) == section:
                    found, anchor = True, f"#{make_id(heading)}"
        for output in cell.get("outputs", []) if found else []:
            if drawing := output.get("metadata", {}).get("thumbnail"):  # an explorer's
                return anchor, "svg", base64.b64decode(drawing)
            if encoded := output.get("data", {}).get("image/png"):
                picture = Image.open(io.BytesIO(base64.b64decode("".join(encoded))))
                picture.thumbnail(THUMBNAIL)
                picture.save(small := io.BytesIO(), "png")
                return anchor, "png", small.getvalue()
    raise SystemExit(f"docs/gallery.md: {page}#{section} has no {'figure' if found else 'heading'}")


def files(text: str) -> Iterator[tuple[Path, bytes]]:
    """The gallery's page and its thumbnails."""
    pictures: dict[Path, bytes] = {}

    def card(entry: re.Match[str]) -> str:
        title, page, section, text = entry.groups("")
        anchor, suffix, content = _figure(page, section)
        picture = Path("thumbnails", f"{make_id(title)}.{suffix}")
        pictures[picture] = content
        address = f"{page}.html{anchor}"
        return CARD.format(title=title, picture=picture.as_posix(), address=address, text=text)

    def grid(entries: re.Match[str]) -> str:
        cards = ENTRY.sub(card, entries[0])
        return f"::::{{grid}} 1 2 3 4\n:gutter: 3\n:class-container: gallery\n\n{cards}::::\n"

    yield Path("gallery.md"), LIST.sub(grid, text).encode()
    yield from pictures.items()
