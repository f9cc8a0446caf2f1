"""Run notebooks, which tests their examples, and save copies with outputs for the site.

python docs/execute.py [NOTEBOOK ...]

Each notebook gets a process and an empty working folder of its own. Starting a Jupyter kernel
would take longer than most notebooks do, so the processes are forked from one that has the large
libraries loaded, and run IPython directly.
"""

import base64
import io
import multiprocessing
import os
import shutil
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nbformat
from IPython.core.displayhook import DisplayHook
from IPython.core.displaypub import DisplayPublisher
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[1]
SOURCE, EXECUTED = ROOT / "nbs", ROOT / "build/executed"
PRELOAD = ["IPython", "nbformat", "pandas", "scipy.stats", "matplotlib.pyplot", "ipywidgets"]

outputs: list[Any] = []  # of the cell that is running


def _record(data: dict[str, Any], metadata: dict[str, Any] | None) -> None:
    data = {
        kind: base64.b64encode(value).decode() if isinstance(value, bytes) else value
        for kind, value in data.items()
        if not kind.startswith("application/")  # a live widget needs a kernel
    }
    outputs.append(nbformat.v4.new_output("display_data", data=data, metadata=metadata or {}))


class Stream(io.TextIOBase):
    """Printed text, kept in order among the other outputs."""

    def __init__(self, name: str) -> None:
        self.name = name

    def write(self, text: str) -> int:
        if outputs and outputs[-1].get("name") == self.name:
            outputs[-1].text += text
        elif text:
            outputs.append(nbformat.v4.new_output("stream", name=self.name, text=text))
        return len(text)


class Publisher(DisplayPublisher):
    """Calls of `display`, and figures."""

    def publish(self, data: Any, metadata: Any = None, *args: Any, **options: Any) -> None:
        _record(data, metadata)


class LastValue(DisplayHook):
    """The value of a cell's last line."""

    def write_output_prompt(self) -> None:
        pass

    def write_format_data(self, format_dict: Any, md_dict: Any = None) -> None:
        _record(format_dict, md_dict)


class Shell(InteractiveShell):
    """IPython without a terminal."""

    def enable_gui(self, gui: str | None = None) -> None:
        pass


def execute(path: Path) -> tuple[float, str]:
    """Run one notebook. Returns the seconds that it took, and its error if there was one."""
    began, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
    shell = Shell.instance(
        config=Config({"HistoryManager": {"hist_file": ":memory:"}}),
        displayhook_class=LastValue,
        display_pub_class=Publisher,
    )
    shell.display_formatter.active_types = shell.display_formatter.format_types
    shell.enable_matplotlib("inline")
    shell.run_line_magic("config", "InlineBackend.figure_formats = ['retina']")
    with TemporaryDirectory() as folder, chdir(folder):
        for cell in notebook.cells:
            if cell.cell_type != "code" or "#| eval: false" in cell.source:
                continue
            outputs.clear()
            with redirect_stdout(Stream("stdout")), redirect_stderr(Stream("stderr")):
                result = shell.run_cell(cell.source, store_history=True)
            if error := result.error_before_exec or result.error_in_exec:
                return 0.0, f"{cell.source}\n\n{''.join(traceback.format_exception(error))}"
            cell.outputs = list(outputs)
    target = EXECUTED / path.relative_to(SOURCE)
    target.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, target)
    return time.perf_counter() - began, ""


def main() -> int:
    """Run the notebooks that are named, or all of them."""
    paths = [Path(name).resolve() for name in sys.argv[1:]]
    if not paths:
        shutil.rmtree(EXECUTED, ignore_errors=True)
        found = (path for path in SOURCE.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)
        paths = sorted(found, key=lambda path: ("api" in path.parts, path))  # slow ones first
    os.environ["TQDM_DISABLE"] = "1"
    context = multiprocessing.get_context("spawn" if os.name == "nt" else "forkserver")
    context.set_forkserver_preload(PRELOAD)

    def apart(path: Path) -> tuple[float, str]:
        # One pool with max_tasks_per_child=1 would be simpler, but it can hang in Python 3.11.
        with ProcessPoolExecutor(1, mp_context=context) as process:
            return process.submit(execute, path).result()

    failed = 0
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for path, (seconds, error) in zip(paths, pool.map(apart, paths), strict=True):
            failed += bool(error)
            if error or seconds > 5:
                outcome = f"FAILED in this cell:\n\n{error}" if error else f"{seconds:.0f} s"
                print(f"{path.relative_to(ROOT)}: {outcome}", flush=True)
    print(f"notebooks: {len(paths) - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
