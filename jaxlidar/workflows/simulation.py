"""Simulated sweeps as the clouds that a driver would deliver."""

from collections.abc import Iterator

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.host_poses import moved, rotated
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.imu.samples import Imu
from jaxlidar.sim import inertial
from jaxlidar.sim.recording import Recording
from jaxlidar.sim.returns import RichSweep


def as_clouds(recording: Recording, with_truth: bool = False) -> Iterator[Cloud]:
    """Clouds, with a `time` from the middle of the sweep if the sensor moves in it.

    `with_truth` adds the fields `true_range`, `true_nx`, `true_ny` and `true_nz`. Among people or
    vehicles the field `moving` is 1 for their returns.
    """
    for index, sweep in enumerate(recording):
        fields = {}
        if recording.is_skewed:
            fields["time"] = recording.settings.sweep_seconds * np.ravel(recording.sensor.phases)
        if isinstance(sweep, RichSweep):
            if recording.settings.intensity:
                fields["intensity"] = np.ravel(sweep.intensity).round().astype(np.uint8)
            if recording.settings.people or recording.settings.vehicles:
                fields["moving"] = np.ravel(sweep.moving).astype(np.uint8)
        if with_truth:
            fields["true_range"] = np.linalg.norm(sweep.true_points, axis=-1).ravel()
            for axis, name in enumerate(("true_nx", "true_ny", "true_nz")):
                fields[name] = np.ravel(sweep.true_normals[..., axis])
        shape = (sweep.valid.shape[0], sweep.valid.shape[1]) if sweep.valid.ndim == 2 else None
        yield Cloud(np.reshape(sweep.points, (-1, 3)), fields, shape=shape, name=f"scan {index}")


def as_imu(recording: Recording) -> Imu:
    """The IMU's samples from just before the first sweep to just after the last, with its mount."""
    settings = recording.settings
    if recording.trajectory is None:
        raise InputError("imu", "the recording was simulated without one")
    mount, margin = inertial.MOUNTS[settings.imu_mount], settings.sweep_seconds / 2 + 0.2
    span = (-margin, recording.times[-1] + margin)
    readings = inertial.consumer_readings(
        recording.trajectory, mount, span, settings.imu_time_offset, settings.seed
    )
    return Imu(*readings, lidar_from_imu=mount.copy(), name="simulated IMU")


def true_map(recording: Recording, scans: int = 12) -> Cloud:
    """A few scans' static returns, free of error, in the world's frame with their normals."""
    points, normals = [], []
    for index in np.unique(np.linspace(0, len(recording) - 1, scans).astype(int)):
        sweep, pose = recording[index], recording.poses[index]
        if isinstance(sweep, RichSweep):
            sweep = sweep._replace(valid=sweep.valid & ~sweep.moving)
        if recording.trajectory is None:
            points.append(moved(pose, np.asarray(sweep.true_points[sweep.valid])))
            normals.append(rotated(pose, np.asarray(sweep.true_normals[sweep.valid])))
            continue
        offsets = recording.settings.sweep_seconds * np.asarray(recording.sensor.phases, float)
        fired = recording.trajectory(recording.times[index] + offsets[sweep.valid])
        turned, normal = (
            np.einsum("nij,nj->ni", fired[:, :3, :3], vectors[sweep.valid])
            for vectors in (sweep.true_points, sweep.true_normals)
        )
        points.append(turned + fired[:, :3, 3])
        normals.append(normal)
    return Cloud(np.concatenate(points), normals=np.concatenate(normals), name="truth")
