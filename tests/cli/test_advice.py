"""A message advises only flags that the command has and that the user has not given."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

import jaxlidar
from jaxlidar.cli.common import advice, console, output
from jaxlidar.cli.main import COMMANDS, make_parser
from jaxlidar.report import page
from jaxlidar.workflows.slam import map_result

PACKAGE = Path(jaxlidar.__file__).parent
FLAG = r"(?<![^\s(])--[a-z][a-z-]*"
(SUBPARSERS,) = (action for action in make_parser()._actions if action.dest == "command")
FLAGS = {name: set(own._option_string_actions) for name, own in SUBPARSERS.choices.items()}


def messages():
    """Every text of the library that names a flag, but for docstrings."""
    for file in sorted(set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("cli/**/*.py"))):
        done = set()
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            parts = node.values if isinstance(node, ast.JoinedStr) else [node]
            if isinstance(node, ast.Expr):
                done.add(node.value)
            elif isinstance(node, ast.JoinedStr | ast.Constant) and node not in done:
                done.update(parts)
                text = "".join(str(p.value) if isinstance(p, ast.Constant) else "x" for p in parts)
                if re.search(FLAG, text):
                    yield text


MESSAGES = list(messages())


def fitted(monkeypatch, command, text, **given):
    values = {f"--{name}": value for name, value in given.items()}
    monkeypatch.setattr(advice, "flags", dict.fromkeys(FLAGS[command]) | values)
    return advice.fitted(text)


def test_every_flag_that_a_message_names_exists():
    assert len(MESSAGES) > 50
    for text in MESSAGES:
        assert set(re.findall(FLAG, text)) <= set().union(*FLAGS.values()), text


@pytest.mark.parametrize("command", COMMANDS)
def test_no_remedy_names_a_flag_that_the_command_lacks(monkeypatch, command):
    for text in MESSAGES:
        cause, _, remedy = fitted(monkeypatch, command, f"the cause; {text}").partition("; ")
        for other, flag in re.findall(rf"(adjust |map |'map' with |)({FLAG})", remedy):
            assert flag in FLAGS[re.sub(r"\W|with", "", other) or command], text
        assert cause.startswith("the cause")


@pytest.mark.parametrize("flag", ["times", "initial", "calib", "unit", "antenna", "lidar-from-imu"])
def test_no_remedy_asks_for_a_flag_that_was_given(monkeypatch, flag):
    asking = [text for text in MESSAGES if re.search(rf"(give|name) [^;.(]*--{flag}\b", text)]
    assert asking
    for text in (f"the cause; {text}" for text in asking):
        assert f"--{flag}" in fitted(monkeypatch, "map", text)
        assert f"--{flag}" not in fitted(monkeypatch, "map", text, **{flag: "given"}), text


@pytest.mark.parametrize(
    "text, left",
    [
        ("Lost. Move on, give the times with --times, or redo.", "Lost. Move on, or redo."),
        ("Lost. Look, and give a pose with --initial.", "Lost. Look."),
        ("Off. --refine mends it, and without --poses it is tracked.", "Off. Without --poses it is tracked."),
        ("is far; if it is in feet, give --times", "is far"),
        ("is large; raise --max-points", None),
        ("is lost; the guess of --initial is 3 m off", None),
        ("a; b--scan-index.pcd: is empty", None),
    ],
)  # fmt: skip
def test_what_is_left_is_a_sentence_and_keeps_every_finding(monkeypatch, text, left):
    given = dict.fromkeys(["times", "initial", "refine", "poses", "max-points"], "given")
    assert fitted(monkeypatch, "map", text, **given) == (left or text)


def test_errors_name_only_flags_that_reach_the_file(cli):
    Path("folder").mkdir()
    for index in range(2):
        np.save(f"folder/{index}.npy", np.ones((4, 3)))
    Path("pose.txt").write_text("1 2 3 4 5\n")
    assert "--scan-index" in cli("info", "folder")[2]
    assert cli("register", "folder", "folder")[2].endswith("name one of its files\n")
    assert "--pose-columns" in cli("map", "folder", "--poses", "pose.txt")[2]
    for words in (["map", "folder", "--lidar-from-imu"], ["register", "a", "b", "--initial"]):
        assert cli(*words, "pose.txt")[2].endswith("name the columns in a header line\n")


def test_a_missing_beam_grid_is_no_warning(capsys, tmp_path, monkeypatch):
    notices = [f"9 of 9 scans {map_result.FLAGS[flag]}" for flag in ("no_grid", "lost")]
    console.warn(notices)
    assert capsys.readouterr().err == "note: {}\nwarning: {}\n".format(*notices)
    shown = []
    monkeypatch.setattr(page, "write_report", lambda *given: shown.append(given[2]))
    output.save_result(tmp_path, "map", {}, {}, (page.Verdict(True, "", [], notices), []))
    assert (shown[0].findings, shown[0].warnings) == (notices[:1], notices[1:])
