import json
import os
import re
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import coxnb
from coxnb.cli import main
from coxnb.workshop import check_answer, checking, copies
from coxnb.workshop.answers import ANSWERS, Number

LESSONS = copies.lessons()
each_lesson = pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
SOLUTION = re.compile(r"<details><summary>Solution</summary>.*?```python\n(.*?)```", re.DOTALL)
# Learners' copies make these calls. Add to them, but never change or remove one.
PROMISED = """
0.1 women; 0.2 ten_years; 0.3 term p; 0.4 alive
1.1 ordinary robust; 1.2 patient hazard_ratio shrunk; 1.3 hospitals recovers; 1.4 patient lower
2.1 variance hazard_ratio; 2.2 true_error same_sign; 2.3 cgd colon
3.1 laplace corrected; 3.2 size; 3.3 lung kidney retinopathy
4.1 alpha tau rules_out; 4.2 upper gamma_tau; 4.3 lightest agree; 4.4 small large
5.1 estimate accept; 5.2 by_regression by_model; 5.3 share; 5.4 magnetic_sd p
6.1 upper hazard_ratio; 6.2 laplace ep; 6.3 sd better
"""


def cells(lesson):
    found = json.loads(lesson.read_text(encoding="utf-8"))["cells"]
    assert not any(cell.get("outputs") for cell in found)
    return [(cell["cell_type"], "".join(cell["source"])) for cell in found]


@pytest.fixture
def said(monkeypatch):
    shown = []
    monkeypatch.setattr(checking, "display", lambda report: shown.append(str(report)))
    yield shown
    plt.close("all")


def test_the_lessons_keep_their_names_and_cover_each_explorer():
    kinds = {"1_variance": "variance", "2_laplace": "laplace", "3_design": "design"}
    kinds |= {"4_stable_frailty": "stable", "5_agreement": "agreement"}
    texts = {lesson.stem: lesson.read_text(encoding="utf-8") for lesson in LESSONS}
    assert list(texts) == ["0_survival", *kinds, "6_families"]
    assert all(f"{kind}_explorer(" in texts[name] for name, kind in kinds.items())


def test_the_calls_in_learners_copies_stay_valid():
    promised = [words.split() for words in PROMISED.replace("\n", ";").split(";") if words]
    assert [exercise for exercise, *_ in promised] == list(ANSWERS)
    for exercise, *names in promised:
        assert set(names) == set(ANSWERS[exercise])


@each_lesson
def test_a_lesson_imports_one_name_from_inside_the_package(lesson):
    text = "\n".join(source for _, source in cells(lesson))
    assert re.findall(r"from coxnb.*|import coxnb\..*", text) == [
        "from coxnb.workshop import check_answer"
    ]
    assert copies.edition(lesson) >= 2


@each_lesson
def test_stepping_through_gives_nothing_away_and_each_solution_is_right(lesson, said):
    names, solved, every = {}, [], cells(lesson)
    for k, (kind, source) in enumerate(every):
        # docs/execute.py runs the cells that only draw, and no solution needs them.
        if kind != "code" or re.search(r"explorer|^compare\(", source):
            continue
        with warnings.catch_warnings(action="ignore", category=coxnb.CoxnbWarning):
            exec(source, names)
            if "check_answer(" not in source:
                continue
            [exercise] = re.findall(r'check_answer\("(.+?)"', source)
            assert re.findall(r"(\w+)=\.\.\.", source) == list(ANSWERS[exercise])
            assert said.pop().startswith(f"Exercise {exercise}: not answered yet.")
            assert every[k + 1][0] == "markdown"  # which Shift+Enter neither runs nor unfolds
            exec(SOLUTION.match(every[k + 1][1])[1], dict(names))  # no solution needs another
        assert said.pop().startswith(f"Exercise {exercise}: well done.")
        solved.append(exercise)
    assert solved == [exercise for exercise in ANSWERS if exercise[0] == lesson.name[0]]
    assert len(solved) >= 3 and not said


@pytest.mark.parametrize("exercise", ANSWERS)
def test_a_wrong_answer_gets_a_hint_and_not_the_answer(exercise, said):
    parts = ANSWERS[exercise]
    right = {name: answer.right for name, answer in parts.items()}
    for name, answer in parts.items():
        if isinstance(answer, Number):
            assert answer.within <= abs(answer.right) / 4 or answer.right == 0
            check_answer(exercise, **right | {name: f"{answer.right:.3g}"})
            assert "well done" in said.pop()
            wrong = {1000 + answer.right: answer.hint, np.nan: answer.hint} | answer.slips
            wrong |= {answer.right + side * (1.1 * answer.within + 1e-6): "" for side in (-1, 1)}
        else:
            wrong = dict.fromkeys(set(answer.choices) - {answer.right}, answer.hint)
        for value, hint in wrong.items():
            check_answer(exercise, **right | {name: value})
            heading, *lines = said.pop().splitlines()
            assert f"{len(parts) - 1} of {len(parts)} right" in heading
            [line] = [line for line in lines if line.startswith(f"{name}: Not yet.")]
            assert line.endswith(hint)
            assert str(answer.right) not in re.findall(r"[\w.]*\w", line.partition("yet.")[2])


@pytest.mark.parametrize(
    "value", [0.53, "0.53", np.float32(0.526), pd.Series([0.526]), pd.DataFrame([[0.526]])]
)
def test_an_answer_may_come_in_any_wrapping(value, said):
    check_answer("0.1", women=value)
    assert "well done" in said.pop()


@pytest.mark.parametrize(
    "value",
    [True, "half", "", [], [0.5, 0.53], [[1], [2, 3]], {}, pd.NA, 1j, np.inf, np.eye(2), len],
    ids=repr,
)
def test_a_strange_answer_is_no_error(value, said):
    check_answer("0.3", term=value, p=value)
    assert said.pop().count("Not yet.") == 2


def test_words_and_part_answers(said):
    for no in " No ", False, np.False_:
        check_answer("1.3", hospitals=..., recovers=no)
        assert said.pop().splitlines()[1:] == ["hospitals: No answer yet.", "recovers: Right."]
    check_answer("1.3", recovers="maybe")
    assert "Choose from 'yes'" in said.pop()


def test_a_mistake_in_the_call_names_the_remedy():
    for exercise in "9.9", 0.1, ["0.1"]:
        with pytest.raises(coxnb.InputError, match="in quotes"):
            check_answer(exercise, women=0.5)
    with pytest.raises(coxnb.InputError, match="Did you mean 'women'"):
        check_answer("0.1", woman=0.5)


def test_an_older_copy_is_kept_and_its_owner_is_told_how_to_get_the_new(tmp_path, capsys):
    old, worked = tmp_path / LESSONS[1].name, tmp_path / LESSONS[2].name
    first_edition = json.dumps({"cells": [], "metadata": {}, "nbformat": 4, "nbformat_minor": 5})
    old.write_text(first_edition)
    worked.write_bytes(LESSONS[2].read_bytes().replace(b"# Your turn", b"# My work"))
    (tmp_path / LESSONS[3].name).mkdir()
    assert main(["workshop", str(tmp_path), "--copy-only"]) == 0
    assert f"From an earlier edition: {old.name}.\n" in capsys.readouterr().out
    assert old.read_text() == first_edition

    old.rename(tmp_path / "mine.ipynb")
    assert main(["workshop", str(tmp_path), "--copy-only"]) == 0
    assert "edition" not in capsys.readouterr().out.replace(str(tmp_path), "")
    assert old.read_bytes() == LESSONS[1].read_bytes()


def test_a_second_run_keeps_edits_and_restores_what_was_deleted(tmp_path, capsys):
    folder = tmp_path / "my course" / "day 1"
    assert main(["workshop", str(folder), "--copy-only"]) == 0
    edited, deleted, linked = (folder / lesson.name for lesson in LESSONS[:3])
    edited.write_text("my answers")
    deleted.unlink()
    linked.unlink()
    linked.symlink_to(tmp_path / "moved away")
    capsys.readouterr()

    assert main(["workshop", str(folder), "--copy-only"]) == 0
    assert edited.read_text() == "my answers"
    assert deleted.read_bytes() == LESSONS[1].read_bytes()
    assert not (tmp_path / "moved away").exists()
    said = capsys.readouterr().out
    assert f"Kept   {edited}" in said and said.count("Copied") == 1


def test_mistakes_are_one_line(tmp_path, capsys, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(copies, "find_spec", lambda name: None)
    for words, expected in [
        (["file"], "is a file"),
        (["--port", "70000"], "between 1 and 65535"),
        ([], "JupyterLab is not installed"),
    ]:
        assert main(["workshop", *words]) == 1
        [line] = capsys.readouterr().err.splitlines()
        assert expected in line
    assert len(list((tmp_path / "coxnb-workshop").iterdir())) == len(LESSONS)


def test_jupyterlab_is_started_on_loopback_with_its_token(tmp_path, monkeypatch):
    def started(program, command):
        raise SystemExit(command)

    monkeypatch.setattr(os, "execv", started)
    with pytest.raises(SystemExit) as stop:
        main(["workshop", str(tmp_path), "--no-browser", "--port", "8123"])
    command = stop.value.code
    assert command[0] == sys.executable and "jupyterlab" in command
    assert {"--ip=127.0.0.1", "--port=8123", "--no-browser"} <= set(command)
    assert f"--ServerApp.root_dir={tmp_path.resolve()}" in command
    assert not [word for word in command if "token=" in word or "password=" in word]
