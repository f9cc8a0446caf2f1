"""The API reference lists all that is public, and every example in the help runs."""

import doctest
import importlib
import inspect
import pkgutil
import pydoc
import re
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
from sphinx.pycode import ModuleAnalyzer

import coxnb
from coxnb.common.display import Displayed, Report

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = (ROOT / "docs/api.md").read_text(encoding="utf-8")
LISTED = re.findall(r"^ +~?(coxnb\.[\w.]+)$", REFERENCE, re.MULTILINE)


def test_the_reference_lists_every_public_name():
    public = set()
    for name in coxnb.__all__:
        value = getattr(coxnb, name)
        inner = value.__all__ if isinstance(value, ModuleType) else []
        public |= {f"coxnb.{name}.{each}" for each in inner} or {f"coxnb.{name}"}
    assert len(public) > 30 and public <= set(LISTED)
    assert len(LISTED) == len(set(LISTED))


def test_the_reference_covers_every_kind_of_result():
    for module in pkgutil.walk_packages(coxnb.__path__, "coxnb."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    kinds = [Displayed]
    for kind in kinds:
        kinds += [each for each in kind.__subclasses__() if each.__module__.startswith("coxnb.")]
    listed = [value for value in map(pydoc.locate, LISTED) if isinstance(value, type)]

    def names(kind):
        return {name for name in dir(kind) if not name.startswith("_")}

    def covered(kind):
        """It has a page, is the base of one that has, or adds nothing to one that has."""
        return any(
            issubclass(each, kind) or (issubclass(kind, each) and names(kind) == names(each))
            for each in listed
        )

    assert len(kinds) > 30 and [kind for kind in kinds if not covered(kind)] == [Report]


@pytest.mark.parametrize("path", LISTED)
def test_all_that_is_listed_is_explained(path):
    # Sphinx leaves out a member that has no docstring, and it would be public unawares.
    value = pydoc.locate(path)
    assert value.__doc__
    for kind in getattr(value, "__mro__", ()):
        if kind.__module__.startswith("coxnb."):
            described = ModuleAnalyzer.for_module(kind.__module__).find_attr_docs()
            fields = set(inspect.get_annotations(kind))
            silent = {name for name in fields if (kind.__name__, name) not in described}
            silent |= {
                name for name in vars(kind) if not inspect.getdoc(getattr(kind, name))
            } - fields
            assert not {name for name in silent if not name.startswith("_")}


@pytest.mark.parametrize("path", LISTED)
def test_the_examples_in_the_help(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value, report = pydoc.locate(path), []
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    found = doctest.DocTestFinder().find(value, path, globs={"coxnb": coxnb, "np": np, "pd": pd})
    for test in found:
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)

    constructed = path.count(".") == 1 and not (
        isinstance(value, type) and issubclass(value, Exception)
    )
    if inspect.isfunction(value) or constructed:
        own = doctest.DocTestParser().get_examples(value.__doc__)
        run = [example.source for example in own if not example.options.get(doctest.SKIP)]
        assert f"{value.__name__}(" in "".join(run), f"The help needs an example that calls {path}"


def test_the_example_in_the_readme():
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    names = {}
    exec(code, names)
    assert names["fit"].theta["id"] == pytest.approx(0.570, abs=1e-3)
