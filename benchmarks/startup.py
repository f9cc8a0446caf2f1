"""How long a fresh interpreter takes to import coxnb and fit cgd, beside its libraries alone."""

import importlib.util
import subprocess
import sys
import time
from statistics import median

from measure import markdown

RUNS = 15
LIBRARIES = "import numpy, scipy.linalg, scipy.sparse, scipy.special, pandas"
PROGRAMS = {
    "coxnb and a first fit of cgd": "import coxnb; coxnb.coxme('Surv(tstart, tstop, status) "
    "~ treat + age + (1|id)', coxnb.datasets.load('cgd')).summary()",
    "NumPy, SciPy's needed parts and pandas": LIBRARIES,
}
if importlib.util.find_spec("formulaic"):  # what most packages with formulas import as well
    PROGRAMS["The same and formulaic"] = f"{LIBRARIES}, formulaic"


def seconds(program: str) -> float:
    """The time from starting Python to its exit."""
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", program], check=True)
    return time.perf_counter() - began


if __name__ == "__main__":
    runs = [list(map(seconds, PROGRAMS.values())) for _ in range(RUNS)]  # in turn, to share noise
    times = list(map(median, zip(*runs, strict=True)))
    rows = [
        {"Start-up": name, "Seconds": f"{each:.2f}", "coxnb / this": f"{times[0] / each:.2f}"}
        for name, each in zip(PROGRAMS, times, strict=True)
    ]
    print(markdown(rows))
