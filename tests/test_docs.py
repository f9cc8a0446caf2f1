"""The API reference lists all that is public, and the README's example runs."""

import dataclasses
import pydoc
import re
from pathlib import Path
from types import ModuleType

import pytest
from sphinx.pycode import ModuleAnalyzer

import coxnb

ROOT = Path(__file__).resolve().parents[1]
LISTED = re.findall(r"\.\. auto\w+:: ([\w.]+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"))


def test_the_reference_lists_every_public_name():
    public = set()
    for name in coxnb.__all__:
        value = getattr(coxnb, name)
        inner = value.__all__ if isinstance(value, ModuleType) else []
        public |= {f"coxnb.{name}.{each}" for each in inner} or {f"coxnb.{name}"}
    assert len(public) > 30 and public <= set(LISTED)


@pytest.mark.parametrize("path", LISTED)
def test_all_that_is_listed_is_explained(path):
    # Sphinx leaves out a member that has no docstring, and it would be public unawares.
    value = pydoc.locate(path)
    assert value.__doc__
    if isinstance(value, type) and path != "coxnb.widgets.Explorer":
        described = ModuleAnalyzer.for_module(value.__module__).find_attr_docs()
        fields = set(value.__annotations__) if dataclasses.is_dataclass(value) else set()
        silent = {name for name in fields if (value.__name__, name) not in described}
        silent |= {name for name, member in vars(value).items() if not member.__doc__} - fields
        assert not {name for name in silent if not name.startswith("_")}


def test_the_example_in_the_readme():
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    names = {}
    exec(code, names)
    assert names["fit"].theta["id"] == pytest.approx(0.570, abs=1e-3)
