"""How long an explorer takes to redraw when a slider moves.

Each slider is moved one step at a time, as a drag would move it. A redraw is timed from the change
of value until the three pictures are ready: the refit and the drawing, but not the trip to the
browser. Each explorer's default page from `to_html` is timed too.
The eortc data are downloaded if they are not at hand.
"""

import time

import numpy as np
import pandas as pd

import coxnb
from coxnb import widgets

MOVES = 30
MODELS = [
    ("cgd", "Surv(tstart, tstop, status) ~ treat + age + (1|id)", "(1|id)"),
    ("eortc", "Surv(y, uncens) ~ trt + (1|center)", "(1|center)"),
    ("eortc", "Surv(y, uncens) ~ trt + (1|center/trt)", "(1|center/trt)"),
]


def positions(slider) -> list[float]:
    """A sweep over the whole slider, there and back if it has few positions."""
    if hasattr(slider, "options"):
        return [*slider.options, *slider.options[-2::-1]]
    return list(np.linspace(slider.min, slider.max, MOVES))


def measure(label: str, make, names: list[str]) -> list[dict[str, object]]:
    """A row for each named slider, each in a new explorer."""
    rows = []
    for name in names:
        start = time.process_time()
        explorer = make()
        opening, slider, times = time.process_time() - start, explorer.controls[name], []
        for value in positions(slider):
            if value != slider.value:
                wall, cpu = time.perf_counter(), time.process_time()
                slider.value = value
                times.append((time.perf_counter() - wall, time.process_time() - cpu))
                assert "could not be shown" not in explorer.message, explorer.message
        wall, cpu = 1000 * np.array(times).T
        rows.append(
            {
                "explorer": label,
                "slider": name,
                "median ms": round(np.median(wall)),
                "median CPU ms": round(np.median(cpu)),
                "worst CPU ms": round(cpu.max()),
                "opening CPU s": round(opening, 1),
            }
        )
        explorer.close()
    explorer, start = make(), time.process_time()
    size = len(explorer.to_html())
    rows[0] |= {"page CPU s": round(time.process_time() - start, 1), "page kB": round(size / 1000)}
    return rows


if __name__ == "__main__":
    widgets.design_explorer().close()  # Load every module before anything is timed.
    rows = []
    for name, formula, term in MODELS:
        fit = coxnb.coxme(formula, coxnb.datasets.load(name))
        for kind, sliders in ("variance", list(fit.theta.index)), ("laplace", ["sd", "df"]):
            make = getattr(widgets, f"{kind}_explorer")
            rows += measure(f"{kind}, {name} {term}", lambda m=make, f=fit: m(f), sliders)
    rows += measure("design", widgets.design_explorer, ["groups", "events", "variance"])
    rows += measure("stable", widgets.stable_explorer, ["alpha"])
    rows += measure("agreement, simulated", widgets.agreement_explorer, ["variance2"])
    print(pd.DataFrame(rows).to_string(index=False, na_rep=""))
