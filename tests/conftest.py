import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture
def shared(monkeypatch):
    """The folder beside the checkout that holds the data sets which may not be bundled."""
    if not SHARED.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"{SHARED} is missing, and no test may skip in CI")
        pytest.skip("needs ../shared, which holds the data sets that are not bundled")
    monkeypatch.setenv("COXNB_DATA", str(SHARED / "data"))
    return SHARED
