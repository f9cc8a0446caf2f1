import json
import os
import sys

import pytest

from coxnb import workshop
from coxnb.cli import main

LESSONS = workshop.lessons()


def test_there_is_a_lesson_for_each_explorer():
    kinds = ["variance", "laplace", "design", "stable", "agreement"]
    for kind, lesson in zip(kinds, LESSONS, strict=True):
        assert f"{kind}_explorer(" in lesson.read_text(encoding="utf-8")


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_every_exercise_has_a_folded_solution_that_checks_itself(lesson):
    cells = json.loads(lesson.read_text(encoding="utf-8"))["cells"]
    sources = ["".join(cell["source"]) for cell in cells]
    exercises = [k for k, source in enumerate(sources) if "# Your turn" in source]
    assert len(exercises) >= 3
    for k in exercises:
        assert cells[k + 1]["metadata"] == {
            "jupyter": {"source_hidden": True},
            "tags": ["hide-cell"],
        }
        assert sources[k + 1].startswith("# Solution") and "assert " in sources[k + 1]
    assert not any(cell.get("outputs") for cell in cells)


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
    monkeypatch.setattr(workshop, "find_spec", lambda name: None)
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
