import configparser
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from importlib.util import find_spec
from pathlib import Path

import pytest
from test_architecture import imports

import coxnb

ROOT = Path(__file__).resolve().parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
CGD = "Surv(tstart, tstop, status) ~ treat + age + (1 | id)"
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
# With the build back end at hand, pip need not fetch it.
BUILD = ["--no-deps", *(["--no-build-isolation", "--no-index"] if find_spec("hatchling") else [])]


def call(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_project(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(ROOT / name, folder / name)
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.ipynb")}


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_fits_a_bundled_set(route, tmp_path):
    if route == "wheel":
        call(*PIP, "wheel", *BUILD, "--wheel-dir", tmp_path, ROOT)
        [source] = tmp_path.glob("coxnb-*.whl")
    else:
        # A repository of the files as they are now, so that uncommitted work is tested too.
        names = ["coxnb", "nbs/workshop", "pyproject.toml", "README.md", "LICENSE", ".gitignore"]
        repository = copy_project(tmp_path / "repository", *names)
        settings = ["user.name=Test", "user.email=test@example.invalid", "commit.gpgsign=false"]
        git = ["git", "-C", repository, *(word for s in settings for word in ("-c", s))]
        outside = {name: value for name, value in os.environ.items() if name[:4] != "GIT_"}
        for step in (["init"], ["add", "."], ["commit", "--no-verify", "-m", "Snapshot"]):
            call(*git, *step, env=outside)
        source = f"git+{repository.as_uri()}"
    site = tmp_path / "site"
    call(*PIP, "install", *BUILD, "--no-compile", "--target", site, source)

    there = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    origin = call(sys.executable, "-c", "import coxnb; print(coxnb.__file__)", **there)
    assert Path(origin.strip()).parent == site / "coxnb"
    result = json.loads(call(site / "bin" / "coxnb", "fit", "cgd", CGD, "--json", **there))
    expected = coxnb.coxme(CGD, coxnb.datasets.load("cgd"))
    assert result["coef"] == pytest.approx(expected.coef.to_dict())
    shipped = {path.name for path in (site / "coxnb/datasets/files").iterdir()}
    assert shipped == {path.name for path in (ROOT / "coxnb/datasets/files").glob("[!.]*")}
    assert (site / "coxnb/py.typed").exists()
    call(site / "bin" / "coxnb", "workshop", "--copy-only", **there)
    assert contents(tmp_path / "coxnb-workshop") == contents(ROOT / "nbs/workshop") != {}


def test_an_editable_install_finds_the_workshop(tmp_path):
    site = tmp_path / "site"
    call(*PIP, "install", *BUILD, "--no-compile", "--target", site, "--editable", ROOT)
    assert not (site / "coxnb").exists()  # A copy there would go stale.
    code = f"import site; site.addsitedir({str(site)!r}); import coxnb.cli; coxnb.cli.main()"
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    call(sys.executable, "-c", code, "workshop", "here", "--copy-only", cwd=tmp_path, env=env)
    assert contents(tmp_path / "here") == contents(ROOT / "nbs/workshop")


def test_declared_dependencies_cover_every_import():
    def canonical(requirement):
        return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")

    project = PYPROJECT["project"]
    extras = [
        each for name in ("formats", "genetics") for each in project["optional-dependencies"][name]
    ]
    declared = set(map(canonical, [*project["dependencies"], *extras]))
    used = {name.split(".")[0] for _, name in imports()} - {"coxnb", *sys.stdlib_module_names}
    providers = packages_distributions()
    assert "numpy" in used
    assert not {name for name in used if not declared & set(map(canonical, providers[name]))}


def test_importing_and_fitting_stay_light():
    code = f"""
import sys, coxnb
print(*sys.modules)
cgd = coxnb.datasets.load("cgd")
for fit in coxnb.coxme({CGD!r}, cgd), coxnb.coxph("Surv(tstop, status) ~ treat", cgd):
    str(fit), fit._repr_html_()
print(*sys.modules)
"""
    imported, fitted = map(str.split, call(sys.executable, "-c", code, cwd=ROOT).splitlines())
    assert "numpy" not in imported and "numpy" in fitted
    assert not {"matplotlib", "ipywidgets", "nbdev", "fastcore"} & set(fitted)
    assert not {"scipy.optimize", "scipy.stats"} & set(fitted)


def test_settings_and_pyproject_agree():
    settings = configparser.ConfigParser()
    settings.read(ROOT / "settings.ini", encoding="utf-8")
    project, nbdev = PYPROJECT["project"], PYPROJECT["tool"]["nbdev"]
    expected = {
        **{key: project[key] for key in ("name", "description", "license")},
        **{key: nbdev[key] for key in ("nbs_path", "lib_path")},
        "author": project["authors"][0]["name"],
        "min_python": project["requires-python"].removeprefix(">="),
    }
    assert {key: settings["project"][key] for key in expected} == expected


def test_the_export_check_finds_edited_missing_and_orphan_modules(tmp_path):
    modules = ["common/arrays", "common/errors", "common/progress"]
    names = [f"nbs/api/{m}.ipynb" for m in modules] + [f"coxnb/{m}.py" for m in modules]
    copy_project(tmp_path, *names, "pyproject.toml", "settings.ini")
    common = tmp_path / "coxnb/common"
    (common / "arrays.py").write_text("edited = True\n")
    (common / "progress.py").rename(common / "orphan.py")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["sh", ROOT / ".ci/check-export"],
        cwd=tmp_path,
        env={**os.environ, "PATH": path, "LC_ALL": "C"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "make export" in done.stderr
    assert all(sign in done.stdout for sign in ("-edited = True", ": orphan.py", ": progress.py"))
    assert "errors.py" not in done.stdout
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before
