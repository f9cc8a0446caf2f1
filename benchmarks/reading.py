"""CPU time of `read_table` on a large, clean CSV file, beside that of pandas."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import coxnb


def registry(rows: int) -> pd.DataFrame:
    """Eight columns, two of which (id and time) hardly ever repeat a value."""
    rng = np.random.default_rng(1)
    trial = coxnb.simulate.trial(centres=rows // 1000, patients=1000, seed=rng)
    return trial[["time", "status", "trt", "centre"]].assign(
        id=np.arange(rows),
        age=rng.integers(30, 90, rows),
        sex=rng.choice(["male", "female"], rows),
        bmi=rng.normal(25, 4, rows).round(1),
    )


def best_of_three(read: Callable[[Path], pd.DataFrame], path: Path) -> float:
    """The least CPU time, in seconds."""
    times = []
    for _ in range(3):
        start = time.process_time()
        read(path)
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "registry.csv")
        registry(1_000_000).to_csv(path, index=False)
        print(f"1,000,000 rows, {path.stat().st_size / 1e6:.0f} MB")
        print(f"coxnb.read_table {best_of_three(coxnb.read_table, path):.2f} s")
        print(f"pandas.read_csv  {best_of_three(pd.read_csv, path):.2f} s")
