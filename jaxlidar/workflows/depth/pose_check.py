"""Withdraws a calibration whose poses do not fit its scans, and looks for the likely cause."""

import dataclasses
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from jaxlidar.host_poses import make_pose
from jaxlidar.metrics.frames import CAMERA_FROM_LIDAR
from jaxlidar.workflows.depth.free_space import MOST_CONFLICT, Pair, conflict, overlap, pairs_of
from jaxlidar.workflows.depth.scans import TOO_LITTLE_MOTION, CalibrationScans, Fit, refusal
from jaxlidar.workflows.slam.breaks import Break
from jaxlidar.workflows.slam.map_result import described

_MOST_FAILED = 0.15  # share of a sequence's pairs; traffic and passers-by spoil a few
_PAIRS_FOR_A_CAUSE = 5
_LEAST_OVERLAP = 0.2
_PREFERENCE = 0.9  # a straight run fits several mountings, so a likelier one wins when this close

_WORLD_FRAME = (
    "they agree with no poses at all, so unless the sensor barely moved, the scans are in the "
    "world frame already: give them as they were recorded"
)
_UNKNOWN = "check that they belong to these scans, row by row, in metres and for the LiDAR's frame"


def checked(
    fit: Fit, scans: CalibrationScans, zero: Any, breaks: Sequence[tuple[Break, ...]]
) -> Fit:
    """The fit, unless its poses put surfaces in free space. `scans` has the poses as they were given.

    `zero` are the weights that correct nothing. `breaks` are each sequence's, from the odometry.
    """
    counts, several = {"pairs": 0, "failed": 0}, scans.sequences.max() > 0
    model = dataclasses.replace(fit.model, weights=zero, covariance=None)
    for sequence in np.unique(scans.sequences):
        if breaks[sequence]:
            whose = f"sequence {sequence}" if several else "the recording"
            advice = "give its poses, or calibrate on a stretch between the breaks"
            return refusal(
                model, scans, f"{whose} has breaks: {described(breaks[sequence])}; {advice}"
            )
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
