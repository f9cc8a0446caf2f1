"""Time one tool on one workload, in a process of its own so that its peak memory is its own.

Times are processor time, which other work on the machine disturbs less than it does the clock.
"""

import importlib.util
import json
import os
import pickle
import resource
import shutil
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from workloads import Workload

from coxnb.design.build import build_design

FILL_SECONDS = 3.0  # a quick fit is repeated for this long, at most nine times; the median counts
LONG_FIT = 60.0  # any shorter fit is made thrice, since the first also pays for loading modules
R_PACKAGES = ("coxme", "coxmeg")


def _timed(fit: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    seconds: list[float] = []
    while len(seconds) < 9 and sum(seconds) < (FILL_SECONDS if len(seconds) > 2 else LONG_FIT):
        result = None  # free the last fit first
        began = time.process_time()
        result = fit()
        seconds.append(time.process_time() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss includes what the parent process once held
        peak = int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return result, {"seconds": median(seconds), "peak_mib": peak}


def _coxnb(workload: Workload) -> dict[str, float]:
    fit, found = _timed(workload.fit)
    found |= {"variance": fit.theta.iloc[0], "ipl": fit.loglik.integrated, "values": len(fit.trace)}
    if not fit.converged:
        raise RuntimeError("the fit did not converge")
    del fit
    tracemalloc.start()
    workload.fit()
    return found | {"allocated_mib": tracemalloc.get_traced_memory()[1] / 2**20}


def _surpyval(workload: Workload) -> dict[str, float]:
    from surpyval import CoxMixedEffects, RandomEffect

    design = build_design(workload.formula, workload.data)
    terms = [
        RandomEffect(term.codes, slopes=[design.names.index(v) for v in term.variables[1:]] or None)
        for term in design.random
    ]
    options = {"Z": design.x, "c": 1 - design.status, "tl": design.start, "strata": design.strata}
    fit, found = _timed(lambda: CoxMixedEffects.fit(design.stop, random_effects=terms, **options))
    return found | {
        "variance": fit.variance_components()["variance"].iloc[0],
        "ipl": fit.log_likelihood,
    }


def _r_command(tool: str, workload: Workload, folder: Path) -> list[str]:
    workload.data.to_csv(folder / "data.csv", index=False)
    if workload.kinship is not None:
        upper = sparse.triu(workload.kinship.matrix).tocoo()
        entries = pd.DataFrame({"i": upper.row + 1, "j": upper.col + 1, "x": upper.data})
        entries.to_csv(folder / "kinship.csv", index=False)
        np.savetxt(folder / "labels.txt", workload.kinship.labels, fmt="%d")
    script = Path(__file__).with_name("coxme.R")
    return ["Rscript", str(script), str(folder), workload.formula, str(FILL_SECONDS), tool]


@cache
def installed(tool: str) -> bool:
    """Whether "coxnb", "coxme", "coxmeg" or "surpyval" can be run here."""
    if tool not in R_PACKAGES:
        return importlib.util.find_spec(tool) is not None
    command = ["Rscript", "-e", f"library({tool})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def measure(tool: str, workload: Workload, limit: float) -> dict[str, Any]:
    """Seconds, peak memory, the first variance and the IPL; or a `note` on why there are none."""
    if not installed(tool):
        return {"note": "not installed"}
    if tool == "surpyval" and workload.kinship is not None:
        return {"note": "no kinship models"}
    with TemporaryDirectory() as name:
        if tool in R_PACKAGES:
            command = _r_command(tool, workload, Path(name))
        else:
            Path(name, "workload").write_bytes(pickle.dumps(workload))
            command = [sys.executable, __file__, tool, str(Path(name, "workload"))]
        try:
            run = subprocess.run(command, capture_output=True, text=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return {"note": f"over {limit:g} s"}
    if run.returncode:
        return {"note": "failed", "error": run.stderr.strip()[-300:]}
    return json.loads(run.stdout.splitlines()[-1])


def markdown(rows: list[dict[str, str]]) -> str:
    """Rows of text as a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    half = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    unlimited = resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY
    if sys.platform == "linux" and unlimited:  # a dense peer must fail, not bring the machine down
        resource.setrlimit(resource.RLIMIT_AS, (half, half))
    task = {"coxnb": _coxnb, "surpyval": _surpyval}[sys.argv[1]]
    print(json.dumps(task(pickle.loads(Path(sys.argv[2]).read_bytes()))))
