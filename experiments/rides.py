"""Handheld rides with and without an IMU, beside CT-ICP, FORM, DLIO and RKO-LIO; and a real drive."""

import dataclasses
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags, logging

import jaxlidar
from jaxlidar.host_poses import make_pose, rotation_angles
from jaxlidar.io import read_imu, read_poses
from jaxlidar.metrics.trajectory import ate
from lib import common, rides

_PEERS = ("CT-ICP", "FORM", "DLIO", "RKO-LIO")
_INSTANTS = (-0.05, 0.0, 0.05)  # seconds from the middle of a sweep, for which a peer's pose may be
_SETTLED = 30  # scans after which a peer that expects a standing start has recovered
_OURS = ("lidar", "imu")

PARTS = flags.DEFINE_list("parts", ["rides", "kitti"], "Which tables: rides, kitti.")
RIDES = flags.DEFINE_list("rides", list(rides.RIDES), "Which rides.")
METHODS = flags.DEFINE_list(
    "methods", [*_OURS, *_PEERS], "Ours without and with the IMU (lidar, imu), and the peers."
)
EVALIO = flags.DEFINE_string(
    "evalio_python", None, "An interpreter with evalio 0.6.1, for CT-ICP, FORM and DLIO."
)
RKO = flags.DEFINE_string("rko_python", None, "An interpreter with rko-lio 0.4.0.")
CACHE = flags.DEFINE_string("peer_cache", None, "Folder that keeps the peers' poses between runs.")


def mapped(clouds: list[jaxlidar.Cloud], stamps: np.ndarray, imu: Any) -> tuple[Any, float]:
    """Our result, and the seconds a scan of a second run, which compiles nothing."""
    arguments: dict[str, Any] = {"times": stamps, "imu": imu}
    for _ in range(1 if common.QUICK.value else 2):
        start = time.perf_counter()
        result = jaxlidar.build_map(clouds, **arguments)
    return result, (time.perf_counter() - start) / len(clouds)


def errors(poses: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
    """Of the whole ride, and without its start."""
    later = slice(min(_SETTLED, len(poses) // 2), None)
    return {
        "ATE (mm)": 1e3 * ate(poses, truth),
        "once settled": 1e3 * ate(poses[later], truth[later]),
    }


def our_row(name: str, ride: rides.Ride, with_imu: bool) -> common.Row:
    """We are told the mount only in the tunnel, whose motion does not show it."""
    imu = dataclasses.replace(
        ride.imu, lidar_from_imu=ride.lidar_from_imu if name == "tunnel" else None
    )
    result, seconds = mapped(ride.clouds, ride.stamps, imu if with_imu else "off")
    row = errors(result.poses, ride.world_from_sensor(result.times))
    return row | {"break": bool(len(result.breaks)), "s a scan": seconds}


def peer_input(ride: rides.Ride, with_imu: bool) -> dict[str, Any]:
    """The true mount, and IMU axes that are level at the start, as a standing start would find."""
    first = ride.clouds[0]
    offsets = first.fields["time"].astype(float)
    starts = ride.stamps + offsets.min()
    world_from_lidar = ride.world_from_sensor(ride.stamps[:1])[0, :3, :3]
    level_from_imu = world_from_lidar @ ride.lidar_from_imu[:3, :3]
    level_from_lidar = make_pose(world_from_lidar, -world_from_lidar @ ride.lidar_from_imu[:3, 3])
    readings = (v @ level_from_imu.T for v in (ride.imu.angular_velocity, ride.imu.acceleration))
    return {
        "points": np.array([cloud.points for cloud in ride.clouds], np.float32),
        "offsets": offsets - offsets.min(),
        "starts": starts,
        "imu": np.column_stack([ride.imu.times, *readings])[ride.imu.times > starts[0] - 0.02],
        "imu_from_lidar": level_from_lidar if with_imu else np.eye(4),
        "beams": first.shape[0] if first.shape else 1,
    }


def peer_row(name: str, ride: rides.Ride, peer: str) -> common.Row:
    """At the instant of the sweep that suits it best; from the cache, if that has the poses."""
    if peer == "FORM" and ride.clouds[0].shape is None:
        return {"note": "needs rings"}
    python = RKO.value if peer == "RKO-LIO" else EVALIO.value
    with tempfile.TemporaryDirectory() as scratch:
        key = f"{peer}-{name}-{len(ride.clouds)}-{common.SEED.value}.npz"
        source, target = Path(scratch, "ride.npz"), Path(CACHE.value or scratch, key)
        if not target.exists():
            if not python:
                return {"note": "not run; see --evalio_python and --rko_python"}
            target.parent.mkdir(parents=True, exist_ok=True)
            np.savez(source, **peer_input(ride, with_imu=peer.endswith("LIO")))
            script = Path(__file__).parent / "lib" / "ride_peer.py"
            if code := subprocess.run([python, "-P", script, peer, source, target]).returncode:
                return {"note": f"stopped with exit code {code}"}
        found = dict(np.load(target))
    if not np.isfinite(found["poses"]).all():
        return {"note": "diverged"}
    stamps = ride.stamps[found["scans"]]
    rows = (errors(found["poses"], ride.world_from_sensor(stamps + at)) for at in _INSTANTS)
    row = min(rows, key=lambda row: row["once settled"]) | {"s a scan": float(found["seconds"])}
    missing = len(ride.clouds) - len(stamps)
    return row | ({"note": f"{missing} scans without a pose"} if missing else {})


def ride_rows() -> Iterator[common.Row]:
    """Each method on each ride."""
    for name in RIDES.value[:1] if common.QUICK.value else RIDES.value:
        ride = rides.ride(name, common.SEED.value, 30 if common.QUICK.value else None)
        for method in METHODS.value:
            if method in _OURS:
                row = our_row(name, ride, with_imu=method == "imu")
            else:
                row = peer_row(name, ride, method)
            logging.info("%s, %s: %s", name, method, row)
            yield {"ride": name, "method": method, **row}


def kitti_rows(folder: Path) -> Iterator[common.Row]:
    """No mount is given."""
    clouds, stamps = rides.kitti_drive(folder, 60 if common.QUICK.value else None)
    truth = read_poses(folder / "poses.txt").poses[: len(clouds)]
    calibrated = np.loadtxt(folder / "lidar_from_imu.txt").reshape(-1, 4)[:3]
    for method in (method for method in _OURS if method in METHODS.value):
        imu = read_imu(folder / "imu.csv") if method == "imu" else "off"
        result, seconds = mapped(clouds, stamps, imu)
        row = {"method": method, "ATE (m)": ate(result.poses, truth), "s a scan": seconds}
        if result.imu is not None and result.imu.lidar_from_imu is not None:
            apart = make_pose(calibrated[:, :3].T @ result.imu.lidar_from_imu[:3, :3], np.zeros(3))
            row["clock offset (ms)"] = 1e3 * result.imu.time_offset
            row["mount's error (deg)"] = float(np.degrees(rotation_angles(apart[None])[0]))
        yield row


def main(_: list[str]) -> None:
    """Runs the chosen parts."""
    for flag, known in ((METHODS, [*_OURS, *_PEERS]), (RIDES, list(rides.RIDES))):
        if not set(flag.value) <= set(known):
            raise app.UsageError(f"--{flag.name} takes {', '.join(known)}")
    report = common.Report("rides")
    if "rides" in PARTS.value:
        report.table("Simulated rides", list(ride_rows()))
    if "kitti" in PARTS.value and set(_OURS) & set(METHODS.value) and (data := common.real_data()):
        report.table("kitti_drive, real", list(kitti_rows(data / "kitti_drive")))


if __name__ == "__main__":
    app.run(main)
