"""Model matrices against R's, from reference/model_matrices.R."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from coxnb.design.build import build_design

R = json.loads((Path(__file__).parent / "reference" / "model_matrices.json").read_text())


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: case["formula"])
def test_columns_are_those_of_r(case):
    design = build_design(f"Surv(time, status) ~ {case['formula']}", R["data"])
    assert list(design.names) == case["names"]
    assert list(design.rows) == case["rows"]
    assert {term: list(columns) for term, columns in design.terms.items()} == case["terms"]
    np.testing.assert_allclose(design.x.T, case["x"], rtol=1e-9, atol=1e-12)

    design = pickle.loads(pickle.dumps(design))
    np.testing.assert_allclose(design.encode(design.data).x, design.x, atol=1e-12)
    last = pd.DataFrame(R["data"]).iloc[design.rows[-1:]]
    np.testing.assert_allclose(design.encode(last).x, design.x[-1:], atol=1e-12)
    if "new" in case:
        expected = np.array(case["new"], dtype=float)
        np.testing.assert_allclose(design.encode(R["new"]).x.T, expected, rtol=1e-9, atol=1e-12)
