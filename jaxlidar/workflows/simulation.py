"""Simulated sweeps as the clouds that a driver would deliver."""

from collections.abc import Iterator

import numpy as np

from jaxlidar.host_poses import moved, rotated
from jaxlidar.io.cloud import Cloud
from jaxlidar.sim.recording import Recording


def as_clouds(recording: Recording, with_truth: bool = False) -> Iterator[Cloud]:
    """Clouds, with a `time` from the middle of the sweep if the sensor moves in it.

    `with_truth` adds the fields `true_range`, `true_nx`, `true_ny` and `true_nz`.
    """
    for index, sweep in enumerate(recording):
        fields = {}
        if recording.settings.sweep_motion:
            fields["time"] = recording.settings.sweep_seconds * np.ravel(recording.sensor.phases)
        if with_truth:
            fields["true_range"] = np.linalg.norm(sweep.true_points, axis=-1).ravel()
            for axis, name in enumerate(("true_nx", "true_ny", "true_nz")):
                fields[name] = np.ravel(sweep.true_normals[..., axis])
        shape = (sweep.valid.shape[0], sweep.valid.shape[1]) if sweep.valid.ndim == 2 else None
        yield Cloud(np.reshape(sweep.points, (-1, 3)), fields, shape=shape, name=f"scan {index}")


def true_map(recording: Recording, scans: int = 12) -> Cloud:
    """The returns of a few scans along the route, free of error, in the world's frame with their normals."""
    points, normals = [], []
    for index in np.unique(np.linspace(0, len(recording) - 1, scans).astype(int)):
        sweep, pose = recording[index], recording.poses[index]
        points.append(moved(pose, np.asarray(sweep.true_points[sweep.valid])))
        normals.append(rotated(pose, np.asarray(sweep.true_normals[sweep.valid])))
    return Cloud(np.concatenate(points), normals=np.concatenate(normals), name="truth")
