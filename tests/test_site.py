"""The built site, as a reader meets it. `make browser` builds it first."""

import json
import os
import re
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import nbformat
import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect
from test_browser import browser, page  # noqa: F401
from test_docs import LISTED

ROOT = Path(__file__).resolve().parents[1]
SITE = ROOT / "build/site"
TUTORIALS = sorted(path.stem for path in (ROOT / "nbs/tutorials").glob("*.ipynb"))


@pytest.fixture(scope="module", autouse=True)
def built():
    if not (SITE / "index.html").exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the site: make docs")


@pytest.fixture(scope="module")
def address():
    handler = partial(SimpleHTTPRequestHandler, directory=SITE)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def text(name):
    return (SITE / name).read_text(encoding="utf-8")


def article(name):
    return BeautifulSoup(text(name), "html.parser").article


@pytest.mark.parametrize("name", ["prediction", "diagnostics", "mixed-models"])
def test_the_manual_shows_output_and_figures(name):
    shown = article(f"{name}.html")
    assert shown.select(".cell_output table")
    figures = shown.select(".cell_output img")
    assert figures and all(figure["alt"].startswith("Figure") for figure in figures)
    assert "<Axes" not in shown.text


@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_hides_its_checks_and_can_be_downloaded(name):
    code = "\n".join(cell.text for cell in article(f"tutorials/{name}.html").select(".cell_input"))
    assert "coxnb." in code and not re.search(r"^\s*assert\b", code, re.MULTILINE)
    notebook = nbformat.read(SITE / f"notebooks/tutorials/{name}.ipynb", as_version=4)
    nbformat.validate(notebook)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            compile(cell.source, name, "exec")


def test_every_notebook_has_its_download():
    paths = [path.relative_to(ROOT / "nbs") for path in (ROOT / "nbs").rglob("*.ipynb")]
    names = [path.as_posix() for path in paths if ".ipynb_checkpoints" not in path.parts]
    assert len(names) > 300
    for name in {*names, "prediction.ipynb"} - {"index.ipynb"}:
        assert f'notebooks/{name}" download' in text(name.replace(".ipynb", ".html"))
        assert json.loads(text(f"notebooks/{name}"))["cells"]


def test_each_public_name_has_a_page_that_links_to_its_notebook():
    index = text("api.html")
    for path in LISTED:
        assert f"reference/{path}.html" in index
        link = re.search(r'Its notebook: <a [^>]*href="\.\./(.*?)"', text(f"reference/{path}.html"))
        assert link and (SITE / link[1]).exists(), path


def test_a_class_shows_what_it_inherits_from_coxnb_and_no_more():
    assert 'CoxmeFit.survival_curves"' in text("reference/coxnb.cox.mixed.CoxmeFit.html")
    table = text("reference/coxnb.cox.paper.table.PaperTable.html")
    assert 'PaperTable.to_latex"' in table and 'PaperTable.groupby"' not in table
    explorer = text("reference/coxnb.widgets.Explorer.html")
    assert 'Explorer.to_html"' in explorer and 'Explorer.observe"' not in explorer


def test_each_card_of_the_gallery_has_a_picture_and_leads_to_its_section():
    cards = article("gallery.html").select(".sd-card")
    assert len(cards) == (ROOT / "docs/gallery.md").read_text(encoding="utf-8").count("\n- ")
    for card in cards:
        name, _, section = card.select_one("a.sd-stretched-link")["href"].partition("#")
        assert (SITE / card.img["src"]).exists()
        assert (f'id="{section}"' if section else "<article") in text(name)


def test_search_puts_the_manual_first_and_shows_context(page, address):  # noqa: F811
    page.goto(f"{address}/search.html?q=caterpillar")
    first = page.locator("ul.search li").first
    expect(first.locator("p.context")).to_contain_text("caterpillar", ignore_case=True)
    assert not first.locator("a").get_attribute("href").startswith("api/")

    page.goto(f"{address}/search.html?q=relatives")  # a word of a title, and so of its trail too
    contexts = page.locator("ul.search li", has_text="Relatives, periods").locator("p.context")
    expect(contexts.first).to_be_visible()
    assert "Download as a notebook" not in " ".join(contexts.all_inner_texts())


def test_a_copied_example_is_ready_to_run(page, address):  # noqa: F811
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.goto(f"{address}/reference/coxnb.kaplan_meier.html")
    page.locator("div.highlight").first.hover()
    page.locator("button.copybtn").first.click()
    copied = page.evaluate("navigator.clipboard.readText()")
    assert copied.startswith("km = coxnb.kaplan_meier(")
    assert ">>>" not in copied and "270" not in copied
