"""The explorers in a real browser, served by Voila on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit

import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright

import coxnb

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
PIXELS = """images => images.map(image => {
    if (!image.complete || !image.naturalWidth) return null;
    const canvas = new OffscreenCanvas(image.naturalWidth, image.naturalHeight).getContext("2d");
    canvas.drawImage(image, 0, 0);
    const bytes = canvas.getImageData(0, 0, image.naturalWidth, image.naturalHeight).data;
    return bytes.reduce((hash, byte) => (31 * hash + byte) | 0, 0);
})"""


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}"
        time.sleep(0.1)
    return found


@pytest.fixture
def chromium():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if path is None:
        if os.environ.get("CI"):
            pytest.fail("chromium is not on PATH, and no test may skip in CI")
        pytest.skip("needs chromium on PATH")
    return path


@pytest.fixture
def address(chromium, tmp_path):
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "", "language": "python"}
    nbformat.write(notebook, tmp_path / "explorers.ipynb")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "voila", "explorers.ipynb", "--no-browser", f"--port={port}"]
    command += ["--Voila.ip=127.0.0.1", "--Voila.port_retries=0", "--show_tracebacks=True"]
    command += [f"--VoilaExecutor.startup_timeout={PATIENCE}"]
    private = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    env = os.environ | {name: str(tmp_path / name) for name in private}
    env["PYTHONPATH"] = str(Path(coxnb.__file__).parents[1])

    def listening():
        assert server.poll() is None, "Voila stopped"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command, cwd=tmp_path, env=env) as server:
        try:
            wait_for(listening, "Voila")
            yield f"http://127.0.0.1:{port}/"
        finally:
            server.terminate()


@pytest.fixture
def page(chromium, address):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=NO_BACKGROUND_TRAFFIC)
        page = browser.new_page(viewport={"width": 1100, "height": 800})
        page.set_default_timeout(1000 * PATIENCE)
        expect.set_options(timeout=1000 * PATIENCE)
        # Voila's page asks a CDN for an icon font, which the explorers do not use.
        page.route(lambda url: urlsplit(url).hostname != "127.0.0.1", lambda route: route.abort())
        page.goto(address)
        yield page
        browser.close()


def pixels(explorer):
    """A checksum of each of the three pictures, once the browser has decoded them all."""
    found = explorer.locator("img").evaluate_all(PIXELS)
    return found if len(found) == 3 and None not in found else None


def number(explorer, name):
    return explorer.locator(f'div:text-is("{name}") + .coxnb-number')


def drag(explorer, distance):
    """Drag the first slider, and wait for new numbers and new pictures."""
    before = wait_for(lambda: pixels(explorer), "the first pictures")
    numbers = explorer.locator(".coxnb-number").all_inner_texts()
    handle, mouse = explorer.locator(".noUi-handle").first, explorer.page.mouse
    handle.hover()
    box = handle.bounding_box()
    mouse.down()
    mouse.move(box["x"] + box["width"] / 2 + distance, box["y"] + box["height"] / 2, steps=4)
    mouse.up()
    wait_for(lambda: explorer.locator(".coxnb-number").all_inner_texts() != numbers, "new numbers")
    wait_for(lambda: (pixels(explorer) or before)[0] != before[0], "a new picture")


def test_a_slider_changes_the_numbers_and_the_picture_in_every_explorer(page):
    explorers = page.locator(".coxnb-explorer")
    expect(explorers).to_have_count(len(CELLS))
    variance = explorers.first
    estimate = number(variance, "IPL").inner_text()
    for explorer in explorers.all():
        drag(explorer, -40)
    expect(page.locator(".coxnb-stale")).to_have_count(0)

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
