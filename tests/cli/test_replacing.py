"""What `--overwrite` may replace, and what a stopped run leaves."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxlidar
from jaxlidar.cli.main import COMMANDS, main
from jaxlidar.io.outputs import atomic
from jaxlidar.workflows.slam import mapping

MODEL = {"format_version": 1, "model": "polynomial", "weights": [0, 0]}
MODEL |= {"depth_range": [1, 9], "angle_range": [0, 1], "covariance": None}
# Each command with its inputs in p, and one of the files that it would write there.
RUNS = {
    "demo": ([], "map.ply"),
    "normals": (["p/scans"], "000001.pcd"),
    "map": (["p/scans"], "map.ply"),
    "adjust": (["p/scans"], "saved/run.json"),
    "localize": (["p/scans", "--map", "p/t.laz"], "poses_tum.txt"),
    "calibrate": (["p/scans", "p/scans"], "sequence_1/map.ply"),
    "correct": (["p/scans", "--model", "p/zero.json"], "000000.pcd"),
    "register": (["p/scans/000000.pcd", "p/t.laz"], "report.html"),
    "register-urban": (["p/scans", "--to", "p/t.laz"], "000000.laz"),
    "fit-rosette": (["p/scans/000000.pcd"], "report.html"),
    "register-rosette": (["p/scans"], "poses_tum.txt"),
    "simulate": (["room"], "scans/real.bin"),
}


def contents(folder="."):
    return {p.as_posix(): p.is_file() and p.read_bytes() for p in Path(folder).rglob("*")}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    assert main(["simulate", "room", "--scans", "4", "--out", str(folder)]) == 0
    (folder / "zero.json").write_text(json.dumps(MODEL))
    jaxlidar.write(folder / "t.laz", jaxlidar.read(folder / "scans/000000.pcd").points)
    return folder


@pytest.fixture
def p(cli, simulated):
    """A result of `simulate`, with a model and a survey that are the user's own."""
    return Path(shutil.copytree(simulated, "p"))


@pytest.fixture
def refused(cli):
    def run(cause, *words):
        before = contents()
        code, out, err = cli(*words, "--overwrite")
        assert (code, out, err.count("\n")) == (2, "", 1) and cause in err
        assert contents() == before

    return run


def test_every_command_that_writes_is_tried():
    assert set(COMMANDS) - set(RUNS) == {"info", "evaluate"}


@pytest.mark.parametrize("command", RUNS)
def test_a_strangers_file_in_the_way_stops_every_command(p, refused, command):
    words, name = RUNS[command]
    (p / name).parent.mkdir(exist_ok=True)
    (p / name).write_text('class="verdict" of a stranger')
    refused(f"{name}: exists already and is not", command, *words, "--out", p)


@pytest.mark.parametrize("command", RUNS)
def test_no_command_touches_a_folder_that_is_not_ours(p, command):
    (p / "result.json").write_text('{"format_version": 1, "files": {"map.ply": null}}')
    before = contents()
    assert main([command, *RUNS[command][0], "--out", "p", "--overwrite"]) == 2
    assert contents() == before


@pytest.mark.parametrize(
    "words",
    [
        "correct p/scans --model p/zero.json --out p/scans",
        "correct p/scans/*.pcd --model p/zero.json --out link",
        "normals link --out p/scans",
        "normals p/t.laz --out p/t.laz",
        "normals p/t.laz --out hard.laz",
        "normals p/t.laz --out soft.laz",
        "map p/scans --reference p/poses_kitti.txt --out p",
        "map p/scans --reference hard.txt --out p",
        "register-rosette p/scans --reference soft.txt --out p",
        "calibrate p/scans --poses p/poses_tum.txt --out p",
        "register-urban p/t.laz --to p/scans --out p",
        "register-urban p/scans --to p/t.laz --initial hard.txt --out p",
        "register-urban p/scans --to p/t.laz --save-index hard.laz",
    ],
)
def test_an_input_is_never_replaced_even_if_it_is_ours(p, refused, words):
    os.symlink("p/scans", "link")
    for source in (p / "t.laz", p / "poses_kitti.txt"):
        os.link(source, f"hard{source.suffix}")
        os.symlink(source, f"soft{source.suffix}")
    refused("is an input", *words.split())


@pytest.mark.parametrize("command", ["correct", "normals"])
def test_a_run_beside_its_inputs_leaves_them_and_a_strangers_files(cli, p, command):
    (p / "notes.txt").write_text("mine")
    ours = {"p/result.json", "p/report.html"}
    before = {name: data for name, data in contents().items() if name not in ours}
    for _ in range(2):
        assert cli(command, *RUNS[command][0], "--out", p, "--overwrite")[0] == 0
        assert before.items() <= contents().items()


def test_a_file_that_changed_or_became_a_link_is_no_longer_ours(p, refused):
    shutil.copy(p / "scans/000001.pcd", p / "scans/000000.pcd")
    refused("000000.pcd: exists", "simulate", "room", "--out", p)
    (p / "scans/000000.pcd").unlink()
    (p / "scans").rename("elsewhere")
    (p / "scans").symlink_to("../elsewhere")
    refused("000001.pcd: exists", "simulate", "room", "--out", p)


@pytest.mark.parametrize("listed", [True, False], ids=["listed", "released"])
def test_an_earlier_result_goes_as_a_whole(cli, p, listed):
    result = json.loads((p / "result.json").read_text())
    shutil.copy(p / "poses_tum.txt", "outside.txt")
    for name in ("../outside.txt", str(Path("outside.txt").absolute())):
        result["files"][name] = result["files"]["poses_tum.txt"]
    del result["checksum"]
    if not listed:
        del result["files"]
    (p / "result.json").write_text(json.dumps(result))
    assert cli("correct", "p/t.laz", "--model", "p/zero.json", "--out", "c")[0] == 0
    Path("c/t.laz").rename("u.laz")
    assert cli("correct", "u.laz", "--model", "p/zero.json", "--out", p, "--overwrite")[0] == 0
    assert set(os.listdir(p)) == {"result.json", "report.html", "u.laz", "t.laz", "zero.json"}
    assert Path("outside.txt").exists()


def test_a_file_newer_than_a_released_result_is_not_part_of_it(p, refused):
    result = json.loads((p / "result.json").read_text())
    del result["files"]
    (p / "result.json").write_text(json.dumps(result))
    os.utime(p / "scans/000002.pcd", (time.time() + 3600,) * 2)
    refused("000002.pcd: exists", "simulate", "room", "--out", p)


def test_a_single_file_is_replaced_only_if_it_is_ours(cli, p, refused, monkeypatch):
    refused("t.laz: exists", "normals", "p/scans/000000.pcd", "--out", "p/t.laz")
    refused("zero.json: exists", "register-urban", "p", "--to", "p", "--save-index", "p/zero.json")
    for scan in "01":
        assert cli("normals", f"p/scans/00000{scan}.pcd", "--out", "n.ply", "--overwrite")[0] == 0
    monkeypatch.setenv("XDG_STATE_HOME", "p/zero.json")  # no notes, as the released version kept
    refused("n.ply: exists", "normals", "p/scans/000000.pcd", "--out", "n.ply")
    assert cli("normals", "p/scans/000001.pcd", "--out", "n.ply", "--overwrite")[0] == 0


@pytest.mark.parametrize("failing", range(4))
def test_a_swap_that_fails_midway_is_undone(tmp_path, monkeypatch, failing):
    for name in ("new/a", "new/b", "out/a", "out/c"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)
    before, calls = contents(tmp_path), iter(range(99))

    def replace(source, target, real=os.replace):
        if next(calls) == failing:
            raise OSError(28, "No space left on device")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(jaxlidar.OutputError, match="No space"):
        atomic.publish(tmp_path / "new", tmp_path / "out", ["a", "c"], ["a", "b"])
    assert contents(tmp_path) == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_map_keeps_its_work_and_spares_a_whole_result(cli, p, monkeypatch, number):
    def build_map(scans, progress, real=mapping.build_map, **settings):
        def stop_at_the_second(report):
            if report.name.endswith("1.pcd"):
                signal.raise_signal(number)
            progress(report)

        return real(scans, progress=stop_at_the_second, **settings)

    monkeypatch.setattr(mapping, "build_map", build_map)
    before = contents(p)
    code, out, err = cli("map", "p/scans", "--noloops", "--out", p, "--overwrite")
    (kept,) = Path("runs").iterdir()
    assert code == 130 and contents(p) == before and str(kept) in out and "keeps" in err
    assert json.loads((kept / "result.json").read_text())["partial"]
    assert len(np.loadtxt(kept / "poses_kitti.txt")) >= 2


def test_a_process_that_waits_for_its_peers_ends_at_a_signal(p):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    words = f"normals p/scans --out n --coordinator 127.0.0.1:{address[1]} --processes 2"
    command = [sys.executable, "-m", "jaxlidar", *words.split(), "--process-id", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            while process.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(address) == 0:
                        break
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            assert "interrupted" in process.communicate(timeout=20)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and not Path("n").exists()
