"""The explorers in a real browser: live in Voila, reopened in JupyterLab, and as saved pages."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import nbformat
import pytest
from IPython.core.interactiveshell import InteractiveShell
from IPython.display import display
from IPython.utils.capture import capture_output
from playwright.sync_api import expect, sync_playwright

import coxnb
from coxnb import widgets
from coxnb.common.errors import collect_warnings

PATIENCE = 240  # seconds for any one step. Only a failure waits so long.
NO_BACKGROUND_TRAFFIC = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MODEL = "Surv(tstart, tstop, status) ~ treat + age + (1|id)"
CELLS = [
    f"""
import coxnb
from coxnb.widgets import *
cgd = coxnb.datasets.load("cgd")
variance_explorer(coxnb.coxme({MODEL + " + (1|center)"!r}, cgd))
""",
    f"laplace_explorer(coxnb.coxme({MODEL!r}, cgd))",
    "design_explorer()",
    "stable_explorer()",
    "agreement_explorer()",
]
SITE = Path(__file__).resolve().parents[1] / "build/site"


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}"
        time.sleep(0.1)
    return found


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if path is None:
        if os.environ.get("CI"):
            pytest.fail("chromium is not on PATH, and no test may skip in CI")
        pytest.skip("needs chromium on PATH")
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=NO_BACKGROUND_TRAFFIC)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    page = browser.new_page(viewport={"width": 1100, "height": 800}, has_touch=True)
    page.set_default_timeout(1000 * PATIENCE)
    # Voila's page asks a CDN for an icon font, which the explorers do not use.
    page.route(
        lambda url: urlsplit(url).hostname not in (None, "127.0.0.1"), lambda route: route.abort()
    )
    yield page
    page.close()


def write_notebook(path, cells):
    notebook = nbformat.v4.new_notebook(cells=cells)
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "", "language": "python"}
    nbformat.write(notebook, path)


def private(folder):
    """An environment in which Jupyter keeps all its files in that folder."""
    names = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    env = os.environ | {name: str(folder / name) for name in names}
    return env | {"PYTHONPATH": str(Path(coxnb.__file__).parents[1])}


@contextmanager
def serving(folder, *command):
    """The address of a server on loopback."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", *command, "--no-browser", f"--port={port}"]

    def listening():
        assert server.poll() is None, "The server stopped"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command, cwd=folder, env=private(folder)) as server:
        try:
            wait_for(listening, "the server")
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()


@pytest.fixture
def live(page, tmp_path):
    write_notebook(tmp_path / "live.ipynb", list(map(nbformat.v4.new_code_cell, CELLS)))
    options = ["--Voila.ip=127.0.0.1", "--Voila.port_retries=0", "--show_tracebacks=True"]
    options += [f"--VoilaExecutor.startup_timeout={PATIENCE}"]
    with serving(tmp_path, "voila", "live.ipynb", *options) as address:
        page.goto(address)
        yield page


def drawings(explorer):
    return explorer.get_by_role("img").evaluate_all("all => all.map(svg => svg.innerHTML)")


def numbers(explorer):
    return explorer.locator(".coxnb-number").all_inner_texts()


def number(explorer, name):
    return explorer.locator(f'div:text-is("{name}") + .coxnb-number')


def drag(explorer, distance):
    """Drag the first slider, and wait for new numbers and new pictures."""
    before, shown = wait_for(lambda: drawings(explorer), "the first pictures"), numbers(explorer)
    handle, mouse = explorer.locator(".noUi-handle").first, explorer.page.mouse
    handle.hover()
    box = handle.bounding_box()
    mouse.down()
    mouse.move(box["x"] + box["width"] / 2 + distance, box["y"] + box["height"] / 2, steps=4)
    mouse.up()
    wait_for(lambda: numbers(explorer) != shown, "new numbers")
    wait_for(lambda: drawings(explorer)[0] != before[0], "a new picture")


def test_a_slider_changes_the_numbers_and_the_picture_in_every_explorer(live):
    page = live
    explorers = page.locator(".coxnb-explorer")
    expect(explorers).to_have_count(len(CELLS))
    variance = explorers.first
    estimate = number(variance, "IPL").inner_text()
    for explorer in explorers.all():
        drag(explorer, -40)
    expect(page.locator(".coxnb-stale")).to_have_count(0)
    expect(page.locator(".coxnb-copy:visible")).to_have_count(0)

    sd = float(variance.locator(".widget-readout").first.inner_text())
    fit = coxnb.coxme(f"{MODEL} + (1|center)", coxnb.datasets.load("cgd"), vfixed={"id": sd**2})
    assert 0 < sd < 0.6
    expect(number(variance, "SD of id")).to_have_text(f"{sd:#.3g}")
    shown = float(number(variance, "IPL").inner_text())
    assert shown == pytest.approx(fit.loglik.integrated, abs=0.006)

    # The other slider moved by itself, and that did not fix it.
    followed = float(variance.locator(".widget-readout").last.inner_text())
    assert followed == pytest.approx(fit.theta["center"] ** 0.5, abs=0.011)
    assert [box.is_checked() for box in variance.get_by_role("checkbox").all()] == [True, False]

    variance.get_by_role("button", name="Back to the estimate").click()
    expect(number(variance, "IPL")).to_have_text(estimate)


@pytest.fixture(scope="module")
def cgd():
    return coxnb.coxme(MODEL, coxnb.datasets.load("cgd"))


def opened(page, path):
    """The explorers in a file, once they are ready."""
    page.goto(path.as_uri())
    expect(page.locator(".coxnb-page fieldset[disabled]")).to_have_count(0)
    return page.locator(".coxnb-page")


def step(explorer, label, key):
    """Press a key on a slider. Gives the value that it then reads."""
    before, shown = drawings(explorer), numbers(explorer)
    slider = explorer.get_by_role("slider", name=label, exact=True)
    slider.press(key)
    assert len(before) == 3 and drawings(explorer) != before and numbers(explorer) != shown
    return float(slider.get_attribute("aria-valuetext"))


def test_the_five_pages_of_the_site_show_what_the_library_computes(page, cgd, tmp_path):
    front, manual = SITE / "index.html", SITE / "explorers.html"
    if not front.exists():
        five = [widgets.variance_explorer(cgd), widgets.laplace_explorer(cgd)]
        five += [widgets.design_explorer(), widgets.stable_explorer(), widgets.agreement_explorer()]
        pages = [explorer.to_html() for explorer in five]
        (front := tmp_path / "index.html").write_text(pages[0])
        (manual := tmp_path / "five.html").write_text("".join(p._repr_html_() for p in pages))

    for path in front, manual:
        variance = opened(page, path).first
        fit = cgd.refit(vfixed=step(variance, "SD of id", "ArrowLeft") ** 2)
        assert number(variance, "IPL").inner_text() == f"{fit.loglik.integrated:.2f}"
    everything = page.locator(".coxnb-page").all()
    assert all(len(each.get_attribute("data-views")) < 1e6 for each in everything)
    laplace, design, stable, agreement = everything[1:5]

    fit = cgd.refit(vfixed=step(laplace, "Standard deviation", "ArrowRight") ** 2)
    laplace.get_by_role("combobox", name="Method").select_option(label="ep")
    found = fit.refine(method="ep").correction
    assert number(laplace, "Error by ep").inner_text() == f"{found:+.3f}"

    groups, events = step(design, "Groups", "End"), step(design, "Events per group", "Home")
    sizes = {"centres": int(groups), "patients": 2 * int(events)}
    trial = coxnb.simulate.trial(**sizes, centre_sd=1, censored=0.5, seed=1)
    fit = coxnb.coxme("Surv(time, status) ~ trt + (1|centre)", trial, integration="quadrature")
    assert number(design, "By the true IPL").inner_text() == f"{fit.theta.item():.2f}"

    alpha = step(stable, "Alpha", "Home")
    pairs = coxnb.simulate.stable_pairs(200, alpha=alpha, gamma=1.6, seed=1)
    with collect_warnings():
        fit = coxnb.stable_frailty("Surv(time, status) ~ z1", pairs, cluster="id")
    assert number(stable, "Their ratio, alpha").inner_text() == f"{fit.alpha:.3f}"

    slope = step(agreement, "Slope of A", "End")
    assert number(agreement, "True slope").inner_text() == f"{2 * (slope - 1) / (slope + 1):.3f}"


def test_a_page_follows_a_finger_holds_its_axes_and_keeps_labels_as_text(page, tmp_path):
    name = "</script><img src=x onerror=document.title=1>$a$ & a name that is far too long to fit"
    data = coxnb.datasets.load("cgd").assign(arm=lambda table: table.treat.astype(str) + name)
    fit = coxnb.coxme("Surv(tstart, tstop, status) ~ arm + (1|id) + (1|center)", data)
    grid = {"id": [0, 0.5, 1.5], "show effects": ["id", "center"]}
    text = widgets.variance_explorer(fit).to_html(tmp_path / "mine.html", grid=grid)
    assert (tmp_path / "mine.html").read_text() == text

    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", errors.append)
    page.set_viewport_size({"width": 360, "height": 700})
    explorer = opened(page, tmp_path / "mine.html")
    ticks = explorer.locator("svg > g").all_text_contents()
    slider = explorer.get_by_role("slider")
    slider.tap(position={"x": slider.bounding_box()["width"] - 3, "y": 16})
    assert number(explorer, "SD of id").inner_text() == "1.50"
    assert explorer.locator("svg > g").all_text_contents() == ticks

    ratios = explorer.get_by_role("img").nth(1)
    assert name in ratios.get_attribute("aria-label")
    assert name.replace(" ", "") in ratios.text_content().replace(" ", "")
    assert page.locator("img").count() == 0 and len(requests) == 1 and not errors
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    explorer.get_by_role("combobox").select_option(label="center")
    assert "center: 13 in order of size" in explorer.inner_text()
    assert number(explorer, "SD of id").inner_text() == "1.50"
    explorer.get_by_role("button", name="Reset").tap()
    assert "id: 128 in order of size" in explorer.inner_text()


def saved_cell(shown):
    """A cell as it would be saved after displaying that."""
    InteractiveShell.instance().display_formatter.active_types = ["text/plain", "text/html"]
    try:
        with capture_output() as captured:
            display(shown)
    finally:
        InteractiveShell.clear_instance()
    outputs = [nbformat.v4.new_output("display_data", data=each.data) for each in captured.outputs]
    return nbformat.v4.new_code_cell("", outputs=outputs)


def test_a_notebook_reopened_in_jupyterlab_shows_a_picture_and_no_error(page, cgd, tmp_path):
    explorer = widgets.variance_explorer(cgd)
    cells = map(saved_cell, [explorer, explorer.to_html(grid={"id": [0.5, 1]})])
    write_notebook(tmp_path / "saved.ipynb", list(cells))
    trust = [sys.executable, "-m", "nbformat.sign", "saved.ipynb"]  # as saving it would have done
    subprocess.run(trust, cwd=tmp_path, env=private(tmp_path), check=True)
    options = ["--ip=127.0.0.1", "--port-retries=0", "--allow-root", "--IdentityProvider.token=t"]
    options += ["--LabApp.news_url=None", "--LabApp.extension_manager=readonly"]
    options += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    with serving(tmp_path, "jupyterlab", *options) as address:
        page.set_viewport_size({"width": 1366, "height": 1400})
        page.goto(f"{address}/lab/tree/saved.ipynb?token=t")
        error = page.get_by_text("Error displaying widget")
        expect(error).to_have_count(1)
        expect(error).to_be_hidden()
        expect(page.locator(".coxnb-copy img:visible")).to_have_count(3)
        expect(page.locator(".coxnb-page fieldset:not([disabled])")).to_have_count(1)
        assert step(page.locator(".coxnb-page"), "SD of id", "Home") == 0.5
