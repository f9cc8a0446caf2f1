"""Any text gives a design or an InputError, and none of it is ever run."""

import builtins
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from coxnb import CoxnbWarning, InputError, coxme, coxph
from coxnb.design.build import build_design
from coxnb.formula.categories import FUNCTIONS
from coxnb.formula.syntax import parse

QUICK = settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
DATA = pd.DataFrame(
    {
        "t": [5, 3, 8, 2, 9, 4, 7, 6],
        "e": [1, 0, 1, 1, 0, 1, 1, 0],
        "x": [0.5, -1, np.nan, 0, -0.25, 3, 1, -2],
        "big": 1e200 * np.arange(8),
        "none": np.nan,
        "ok": [True, False] * 4,
        "a": ["u", "v", "w", None] * 2,
        "o": pd.Categorical([1, 2, 2, 3] * 2, [3, 2, 1, 0], ordered=True),
        "mixed": [1, "b", 2.5, "c"] * 2,
        "day": pd.date_range("2020-01-01", periods=8),
    }
)
ATOMS = [*DATA, "x", "t", "a", "0", "1", "2", "3", "0.5", "1e999", "TRUE", "NA", "'u'", ".", "zz"]
ATOMS += ["c(1, 4)", "c('u', 'v')", "1:3", "'2020-01-04'", "contr.sum"]
OPERATORS = ["+", "+", "-", "*", "/", ":", "^", "|", "||", "&", "==", ">", "%in%", "%%", "~"]
KEYWORDS = ["", "", "", "", "", "df=", "knots=", "levels=", "labels=", "ref=", "raw=", "right="]
KEYWORDS += ["exclude=", "ordered=", "na.group=", "sep=", "length.out="]


def grow(parts):
    argument = st.tuples(st.sampled_from(KEYWORDS), parts).map("".join)
    return st.one_of(
        st.tuples(parts, st.sampled_from(OPERATORS), parts).map(" ".join),
        st.tuples(st.sampled_from(["(", "I(", "(-", "(!", "(1|"]), parts, st.just(")")).map(
            "".join
        ),
        st.builds(
            lambda name, first, rest: f"{name}({', '.join([first, *rest])})",
            st.sampled_from(sorted(FUNCTIONS)),
            parts,
            st.lists(argument, max_size=2),
        ),
    )


EXPRESSIONS = st.recursive(st.sampled_from(ATOMS), grow, max_leaves=6)


def check(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CoxnbWarning)
        try:
            design = build_design(formula, DATA)
        except InputError:
            return
        again = design.encode(DATA.iloc[design.rows])
    assert design.x.shape == (len(design.rows), len(set(design.names)))
    assert np.isfinite(design.x).all() and np.isfinite(design.stop).all() and design.status.any()
    assert again.complete.all()
    np.testing.assert_allclose(again.x, design.x, atol=1e-9)
    for new, term in zip(again.random, design.random, strict=True):
        np.testing.assert_array_equal(new.codes, term.codes)


@QUICK
@given(EXPRESSIONS)
def test_any_terms(text):
    check(f"Surv(t, e) ~ {text}")


@QUICK
@given(EXPRESSIONS, st.sampled_from(["Surv({}, e)", "Surv(t, {})", "Surv({}, t, e)"]))
def test_any_response(text, response):
    check(f"{response.format(text)} ~ 1")


@QUICK
@given(st.text() | st.text("xa1()|+-:*^~,.=`'\"%\\ \n#eL"))
def test_any_text(text):
    check(text)
    check(f"Surv(t, e) ~ {text}")


@settings(QUICK, max_examples=60)
@given(EXPRESSIONS, st.sampled_from(["", " + (1|a)"]))
def test_any_fit_is_finite(text, random):
    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("ignore", CoxnbWarning)
        fit = (coxme if random else coxph)(f"Surv(t, e) ~ {text}{random}", DATA)
        assert np.isfinite([*fit.coef, *fit.se, fit.loglik.fitted]).all()


@QUICK
@given(EXPRESSIONS)
def test_printing_a_tree_keeps_its_meaning(text):
    tree = parse(text)
    assert [n.kind for n in parse(tree.text).walk()] == [n.kind for n in tree.walk()]


@pytest.mark.parametrize(
    "term",
    [
        "I(open({path!r}, 'w'))",
        "__import__('pathlib').Path({path!r}).touch()",
        "I(x.__class__)",
        "{{open({path!r}, 'w')}}",
        "`open({path!r}, 'w')`",
        "I(eval('1'))",
        "I([x for x in t])",
        "I((lambda: x)())",
        "(1|file.create({path!r}))",
    ],
)
def test_code_is_not_run(term, tmp_path, monkeypatch):
    formula = "Surv(t, e) ~ " + term.format(path=str(tmp_path / "made"))
    with monkeypatch.context() as patch, pytest.raises(InputError):
        patch.delattr(builtins, "eval")
        build_design(formula, DATA)
    assert not list(tmp_path.iterdir())
