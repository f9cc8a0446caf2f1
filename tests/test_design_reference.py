"""Model matrices against R's, from reference/model_matrices.R."""

import json
import pickle
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from coxnb import CoxnbWarning
from coxnb.design.build import build_design

R = json.loads((Path(__file__).parent / "reference" / "model_matrices.json").read_text())


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: case["formula"])
def test_columns_are_those_of_r(case):
    aliased = case.get("aliased", [])
    with pytest.warns(CoxnbWarning, match=re.escape(aliased[0])) if aliased else nullcontext():
        design = build_design(f"Surv(time, status) ~ {case['formula']}", R["data"])
    kept = np.flatnonzero(~np.isin(case["names"], aliased))
    assert list(design.names) == [case["names"][j] for j in kept]
    assert list(design.rows) == case["rows"]
    assert list(design.terms) == list(case["terms"])
    for term, columns in design.terms.items():
        assert list(kept[list(columns)]) == [j for j in case["terms"][term] if j in kept]
    np.testing.assert_allclose(design.x.T, np.array(case["x"])[kept], rtol=1e-9, atol=1e-12)

    design = pickle.loads(pickle.dumps(design))
    np.testing.assert_allclose(design.encode(design.data).x, design.x, atol=1e-12)
    last = pd.DataFrame(R["data"]).iloc[design.rows[-1:]]
    np.testing.assert_allclose(design.encode(last).x, design.x[-1:], atol=1e-12)
    if "new" in case:
        expected = np.array(case["new"], dtype=float)[kept]
        np.testing.assert_allclose(design.encode(R["new"]).x.T, expected, rtol=1e-9, atol=1e-12)
