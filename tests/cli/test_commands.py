import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxlidar
from jaxlidar.cli.main import COMMANDS


def test_simulate_map_evaluate(cli):
    assert cli("simulate", "room", "--sensor", "VLP-16", "--scans", 8, "--out", "sim")[0] == 0
    code, out, err = cli("map", "sim/scans", "--reference", "sim/poses_kitti.txt")
    assert (code, err) == (0, "") and "ATE" in out
    (folder,) = Path("runs").iterdir()
    result = json.loads((folder / "result.json").read_text())
    assert result["format_version"] == 1 and result["trusted"] and len(result["scans"]) == 8
    assert result["settings"]["voxel_size"] > 0 and "jax" in result["versions"]
    cloud = jaxlidar.read(folder / "map.ply")
    assert len(cloud) == result["map_points"] and cloud.normals.any(axis=1).all()
    code, out, _ = cli("evaluate", folder / "poses_tum.txt", "--reference", "sim/poses_kitti.txt")
    assert json.loads(out)["ate"] == pytest.approx(result["errors"]["ate"]) and code == 0
    assert result["errors"]["ate"] < 0.005


def test_results_are_replaced_only_under_overwrite_and_whole(cli):
    cli("simulate", "room", "--scans", 3, "--out", "sim")
    Path("sim/notes.txt").write_text("mine")
    code, _, err = cli("simulate", "room", "--scans", 2, "--out", "sim")
    assert code == 2 and "--overwrite" in err and len(list(Path("sim/scans").iterdir())) == 3
    assert cli("simulate", "room", "--scans", 2, "--out", "sim", "--overwrite")[0] == 0
    assert len(list(Path("sim/scans").iterdir())) == 2 and Path("sim/notes.txt").exists()


def test_demo_reports_its_error(cli):
    code, out, _ = cli("demo", "--out", "demo")
    assert code == 0 and "simulated" in out and "bias found" in out
    model = jaxlidar.DepthModel.load("demo/model.json")
    assert model.bias(5, np.radians(80)) == pytest.approx(-0.08, rel=0.2)
    assert json.loads(Path("demo/result.json").read_text())["errors"]["ate"] < 0.02


def test_info_and_normals(cli):
    cli("simulate", "room", "--scans", 1, "--dropout", 0.1, "--out", "sim")
    scan = jaxlidar.read("sim/scans/000000.pcd")
    info = json.loads(cli("info", "sim/scans/000000.pcd")[1])
    assert info["points"] == scan.valid.sum() < info["rows"] and "true_nx" in info["fields"]
    assert info["bounds"]["max"] == scan.points[scan.valid].max(axis=0).tolist()
    assert (info["grid"]["beams"], info["grid"]["columns"]) == (16, 1800)
    assert cli("normals", "sim/scans/000000.pcd", "--out", "n.ply")[0] == 0
    back = jaxlidar.read("n.ply")
    np.testing.assert_array_equal(back.points, scan.points)
    truth = np.column_stack([back.fields[f"true_n{axis}"] for axis in "xyz"])
    assert np.median(np.sum(back.normals * truth, axis=1)[scan.valid]) > 0.999


def test_a_run_that_places_nothing_exits_3_with_every_pose_row(cli):
    for index in range(3):
        np.save(f"{index}.npy", np.ones((10, 3)))
    code, _, err = cli("map", ".", "--out", "out")
    assert code == 3 and "too few points" in err
    assert np.loadtxt("out/poses_kitti.txt").shape == (3, 12)


@pytest.mark.parametrize(
    "words, cause",
    [
        (["info", "empty.pcd"], "empty.pcd: is empty"),
        (["info", "gone\n.pcd"], "gone\\n.pcd: cannot be read"),
        (["normals", "empty.pcd", "--out", "a.doc"], "a.doc: is of no kind"),
        (["map", "empty.pcd"], "empty.pcd: is empty"),
        (["map", "nowhere"], "nowhere: is no folder"),
        (["map", ".", "--voxel_size", "nan"], "--voxel-size: must be a finite number"),
        (["map", ".", "--voxel-size", "-1"], "--voxel-size: must be at least"),
        (["map", ".", "--reference", "two.txt"], "two.txt: has 2 poses for 1 scans"),
        (["map", ".", "--out", "two.txt/out"], "two.txt/out: cannot be written"),
        (["info", "empty.pcd", "--max-points", "0"], "--max-points: must be at least 1"),
        (["map", ".", "--scan-seconds", "nan"], "--scan-seconds: must be a finite number"),
        (["correct", ".", "--model", "two.txt"], "two.txt: is not whole JSON"),
        (["simulate", "moon"], "invalid choice"),
        ([], "required"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(cli, words, cause):
    Path("empty.pcd").touch()
    Path("two.txt").write_text("0 0 0 0 0 0 0 1\n1 0 0 0 0 0 0 1\n")
    code, out, err = cli(*words)
    assert (code, out, err.count("\n")) == (2, "", 1) and cause in err
    assert {path.name for path in Path().rglob("*")} <= {"empty.pcd", "two.txt", "runs"}


@pytest.mark.parametrize("command", COMMANDS)
def test_help(cli, command, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli(command, "--help")
    usage = capsys.readouterr().out.splitlines()[0]
    assert usage.startswith(f"usage: jaxlidar {command}") and usage.endswith("[flags]")


def in_a_process(script, *words, **env):
    plain = {key: value for key, value in os.environ.items() if "_CACHE" not in key}
    command = [sys.executable, "-c", script, *map(str, words)]
    return subprocess.run(
        command, capture_output=True, text=True, env=plain | env, check=True
    ).stdout


@pytest.mark.parametrize(
    "words, shown", [(["info", "a.npy"], '"points": 4'), (["map", "--help"], "usage")]
)
def test_info_and_help_do_not_import_jax(cli, tmp_path, words, shown):
    np.save("a.npy", np.ones((4, 3)))
    script = "import atexit, sys; atexit.register(lambda: print('jax' in sys.modules))\n"
    out = in_a_process(
        script + "from jaxlidar.cli.main import main; main()", *words, XDG_CACHE_HOME=str(tmp_path)
    )
    assert shown in out and out.endswith("False\n")


def test_a_second_run_finds_all_of_its_kernels_in_the_cache(cli, tmp_path, rng):
    np.save("a.npy", rng.normal(size=(99, 3)))
    script = """if True:
        from jaxlidar.cli import main, normals
        def run(args, run=normals.run):
            import jax.monitoring
            jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: print(event))
            return run(args)
        normals.run = run
        main.main()"""
    first, second = (
        in_a_process(script, "normals", "a.npy", "--out", name, XDG_CACHE_HOME=str(tmp_path))
        for name in ("b.ply", "c.ply")
    )
    assert "backend_compile" in first and "backend_compile" not in second
    assert Path("b.ply").read_bytes() == Path("c.ply").read_bytes()


def test_the_library_leaves_jaxs_settings_alone():
    script = """if True:
        import os, jax
        before = dict(jax.config.values), dict(os.environ)
        import jaxlidar
        [getattr(jaxlidar, name) for name in dir(jaxlidar)]
        print(before[0].items() <= jax.config.values.items() and before[1] == dict(os.environ))"""
    assert in_a_process(script) == "True\n"


def test_calibrate_correct_and_map_with_the_model(cli):
    flags = "--sensor", "os0_64", "--scans", 12, "--step", 1.5, "--bias", -0.06
    cli("simulate", "corridor", *flags, "--out", "sim")
    assert cli("calibrate", "sim/scans", "--poses", "sim/poses_tum.txt", "--out", "c")[0] == 0
    result = json.loads(Path("c/result.json").read_text())
    assert result["supported"] and np.loadtxt("c/poses_kitti.txt").shape == (12, 12)
    assert result["after"]["wall_thickness"] < result["before"]["wall_thickness"]
    assert cli("correct", "sim/scans", "--model", "c/model.json", "--out", "fixed")[0] == 0
    before, after = (jaxlidar.read(f"{folder}/000005.pcd") for folder in ("sim/scans", "fixed"))
    assert after.shape == before.shape and list(after.fields) == list(before.fields)
    errors = [np.mean(c.distances - c.fields["true_range"]) for c in (before, after)]
    assert abs(errors[1]) < 0.25 * abs(errors[0])
    assert cli("map", "sim/scans/00000[01].pcd", "--model", "c/model.json")[0] == 0


def test_a_sensor_that_stands_still_is_told_what_to_record(cli):
    cli("simulate", "room", "--scans", 4, "--step", 0, "--out", "sim")
    code, _, err = cli("calibrate", "sim/scans", "--out", "c")
    assert code == 3 and "too little motion to calibrate" in err
    assert jaxlidar.DepthModel.load("c/model.json").is_zero


def test_results_are_kept_when_nobody_reads_the_output(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    words = ["simulate", "room", "--sensor", "vlp16", "--scans", "2", "--out", tmp_path / "sim"]
    command = [sys.executable, "-u", "-m", "jaxlidar", *words]
    code = subprocess.run(command, stdout=writer, stderr=writer).returncode
    os.close(writer)
    assert code == 0 and len(list((tmp_path / "sim/scans").iterdir())) == 2
