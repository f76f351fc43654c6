"""Withdraws poses that blur the map, and a calibration whose poses do not fit; looks for the cause."""

import dataclasses
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from jaxlidar.adjust.threads import each
from jaxlidar.depth.models import zero_weights
from jaxlidar.host_poses import as_poses, make_pose, moved
from jaxlidar.metrics.frames import CAMERA_FROM_LIDAR
from jaxlidar.metrics.maps import distinct, voxel_codes
from jaxlidar.runtime.kernels import to_device
from jaxlidar.runtime.sharding import each_scan
from jaxlidar.workflows.depth.free_space import MOST_CONFLICT, Pair, conflict, overlap, pairs_of
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.depth.scans import TOO_LITTLE_MOTION, CalibrationScans, Fit, refusal
from jaxlidar.workflows.slam.breaks import Break
from jaxlidar.workflows.slam.map_result import described

_MOST_FAILED = 0.15  # share of a sequence's pairs; traffic and passers-by spoil a few
_PAIRS_FOR_A_CAUSE = 5
_LEAST_OVERLAP = 0.2
_PREFERENCE = 0.9  # a straight run fits several mountings, so a likelier one wins when this close
_MOST_GROWTH = 0.002  # of the occupied voxels; an equally sharp map differs by this much
_SCANS_COUNTED = 500  # with more, only a share of the voxels is counted
_ASKEW = as_poses(np.array([0, 0, 0, 0.5, 0.6, 0.3]))

_WORLD_FRAME = (
    "they agree with no poses at all, so unless the sensor barely moved, the scans are in the "
    "world frame already: give them as they were recorded"
)
_UNKNOWN = "check that they belong to these scans, row by row, in metres and for the LiDAR's frame"


def checked(fit: Fit, scans: CalibrationScans, zero: Any) -> Fit:
    """The fit, unless its poses put surfaces in free space. `scans` has the poses as they were given.

    `zero` are the weights that correct nothing.
    """
    counts, several = {"pairs": 0, "failed": 0}, scans.sequences.max() > 0
    model = _zeroed(fit.model, zero)
    for sequence in np.unique(scans.sequences):
        pairs = pairs_of(scans, sequence)
        failed = sum(conflict(pair, fit.poses) > MOST_CONFLICT for pair in pairs)
        counts = {"pairs": counts["pairs"] + len(pairs), "failed": counts["failed"] + failed}
        if failed > _MOST_FAILED * len(pairs):
            verdict = (
                f"the poses{f' of sequence {sequence}' * bool(several)} do not fit the scans: in "
                f"{failed} of {len(pairs)} pairs, one sees through the other's surfaces; "
                f"{likely_cause(pairs, scans.poses)}"
            )
            return refusal(model, scans, verdict)._replace(details={"free_space": counts})
    verdict = fit.verdict
    if verdict == TOO_LITTLE_MOTION:
        verdict += ". If the sensor did move, the scans may be in the world frame already"
    elif counts["failed"]:
        verdict += f"; check the poses, since {counts['failed']} of {counts['pairs']} pairs of scans disagree"
    return fit._replace(verdict=verdict, details=fit.details | {"free_space": counts})


def if_sharper(fit: Fit, scans: CalibrationScans) -> Fit:
    """The fit, with the poses of `scans` if their map occupies fewer voxels. Both maps have its model."""
    if not fit.trusted:
        return fit
    before, after = _occupied(scans, fit.poses, fit.model if fit.supported else None)
    details = fit.details | {"occupied_voxels": {"given": before, "fitted": after}}
    if after <= (1 + _MOST_GROWTH) * before:
        return fit._replace(details=details)
    verdict = (
        f"{fit.verdict}; the poses stay as they were, since with the fitted ones the map would occupy "
        f"{100 * (after / before - 1):.1f}% more voxels"
    )
    return fit._replace(poses=scans.poses, verdict=verdict, details=details)


def _occupied(scans: CalibrationScans, fitted: np.ndarray, model: DepthModel | None) -> list[int]:
    """The map's voxels under its own poses and under others.

    The grid is askew, since a wall that lies on the voxels' border would count twice.
    """
    applied, every = model and to_device(model), -(-len(scans.poses) // _SCANS_COUNTED)

    def of_scan(scan: int) -> list[np.ndarray]:
        points, _, valid = jax.device_get(scans.straightened(scan, applied))
        points, segment = points[valid], np.uint64(scans.segments[scan])
        both = (voxel_codes(moved(_ASKEW @ poses[scan], points)) for poses in (scans.poses, fitted))
        return [codes[(codes >> 32) % every == 0] + segment for codes in both]

    both = scans.processes.joined(
        lambda: list(map(np.concatenate, zip(*each_scan(of_scan, scans.own), strict=True)))
    )
    return [every * count for count in each(distinct, both)]


def _zeroed(model: DepthModel, zero: Any) -> DepthModel:
    zero = zero if model.name == "custom" else zero_weights(model.name)
    return dataclasses.replace(model, weights=zero, covariance=None, beams=None, table=None)


def with_breaks(fit: Fit, breaks: Sequence[tuple[Break, ...]]) -> Fit:
    """The fit, untrusted if the odometry of a sequence has `breaks`; what its segments gave stays."""
    for sequence, own in enumerate(breaks):
        if own:
            whose = f"sequence {sequence}" if len(breaks) > 1 else "the recording"
            rest = "the segments between them were calibrated apart, and " * fit.trusted
            verdict = f"{whose} has breaks: {described(own)}; {rest}{fit.verdict}"
            return fit._replace(trusted=False, verdict=verdict)
    return fit


def likely_cause(pairs: list[Pair], poses: np.ndarray) -> str:
    """The usual mistake under which the scans overlap best without conflict; or what to check."""
    pairs = pairs[:: -(-len(pairs) // _PAIRS_FOR_A_CAUSE)]
    cause, best = _UNKNOWN, _LEAST_OVERLAP
    for mistake, mended in _mistakes(poses):
        score = float(np.median([overlap(pair, mended) for pair in pairs]))
        conflicts = (conflict(pair, mended) for pair in pairs)
        if _PREFERENCE * score > best and statistics.median(conflicts) <= MOST_CONFLICT:
            cause, best = mistake, score
    return cause


def _mistakes(poses: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each with the poses that would then be right, the likeliest first."""
    yield _UNKNOWN, poses
    yield (
        "they seem to be a camera's: name its calib.txt with --calib",
        poses @ make_pose(CAMERA_FROM_LIDAR, 0),
    )
    yield "they seem to be sensor-from-world: invert them", np.linalg.inv(poses)
    headings = Rotation.from_euler(
        "z", [[180], [90], [-90], [45], [-45], [135], [-135]], degrees=True
    )
    for turn in (*headings, *Rotation.create_group("O")):
        if degrees := round(np.degrees(turn.magnitude())):
            yield (
                f"they seem to be those of a body turned by about {degrees} degrees against the "
                "sensor: give that mounting as the line 'Tr:' of --calib",
                poses @ make_pose(turn.as_matrix(), 0),
            )
    yield _WORLD_FRAME, np.broadcast_to(np.eye(4), poses.shape)
