"""A table of eight rows for the tests of the design layer, and ways to spoil it."""

import pandas as pd

S = "Surv(time, status) ~ "
FULL = S + "x + arm + ok + strata(s) + offset(log(w)) + (1 + x|g) + (1|s:h)"


def table(**changes):
    columns = {
        "time": [5, 3, 8, 2, 9, 4, 7, 6],
        "status": [1, 0, 1, 1, 0, 1, 1, 0],
        "x": [0.5, -1, 2, 1.5, -0.25, 3, 1, -2],
        "w": [1.0, 2, 1, 3, 1, 2, 1, 1],
        "ok": [True, False] * 4,
        "arm": list("abcabcab"),
        "s": list("ppppqqqq"),
        "g": [30, 30, 10, 10, 20, 20, 30, 10],
        "h": [1, 2] * 4,
    }
    frame = pd.DataFrame(columns, index=range(100, 108))
    for name, values in changes.items():
        frame[name] = values.array if isinstance(values, pd.Series) else values
    return frame


def spoil(name, value, position=2):
    values = table()[name].tolist()
    values[position] = value
    return table(**{name: values})
