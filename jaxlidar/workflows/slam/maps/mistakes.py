"""The usual mistakes in given poses, each tried on a few pairs of scans."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from jaxlidar.host_poses import interpolated, make_pose, scaled
from jaxlidar.metrics.frames import CAMERA_FROM_LIDAR
from jaxlidar.workflows.examination import WORLD_FRAME
from jaxlidar.workflows.slam.maps.scan_pairs import Pair

PREFERENCE = 0.9  # a straight run fits several mistakes, so a likelier one wins when this close

_UNKNOWN = "check that they belong to these scans, row by row, in metres and for the LiDAR's frame"
_UNITS = {"feet": 1 / 0.3048, "centimetres": 100, "millimetres": 1000}
_DELAYS = np.r_[-20:-2, -2:2:0.5, 2:21]  # scans


def likely_cause(
    failed: list[Pair], others: list[Pair], poses: np.ndarray, drift: np.ndarray, suspect: str
) -> str:
    """The mistake that explains the pairs best, or what to check. `drift` is as in `PairFit`."""

    def score(mended: np.ndarray) -> float:
        return float(np.mean([pair.score(pair.step(mended)) for pair in failed + others]))

    def explains(mended: np.ndarray) -> bool:
        fails = ([p.fit(p.step(mended)).has_failed for p in own] for own in (failed, others) if own)
        return all(np.mean(own) <= 0.25 for own in fails)

    cause, best = suspect or _UNKNOWN, score(poses)
    if drift[0] and explains(mended := scaled(poses, (1 / (1 + drift[0]),))):
        cause, best = _of_scale(1 + drift[0]), score(mended)
    elif not suspect and (turn := np.degrees(np.linalg.norm(drift[1:]))):
        cause = f"they turn away from the scans by {turn:.2f} degrees a metre, as odometry drifts"
    for mistake, mended in _mistakes(poses, score):
        if PREFERENCE * (own := score(mended)) > best and explains(mended):
            cause, best = mistake, own
    return cause


def peak(score: Callable[[float], float], grid: np.ndarray) -> float:
    """Where a score is highest: on an ascending grid, and then between that place's neighbours."""
    best = int(np.argmax([score(value) for value in grid]))
    low, high = grid.take([best - 1, best + 1], mode="clip")
    return float(max(np.linspace(low, high, 11), key=score))


def _of_scale(factor: float) -> str:
    return (
        f"their scale is wrong: the steps are about {100 * abs(factor - 1):.0f}% too "
        f"{'long' if factor > 1 else 'short'}. Check their unit and projection, or divide the "
        f"positions by {factor:.3g}"
    )


def _mistakes(
    poses: np.ndarray, score: Callable[[np.ndarray], float]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each with the poses that would then be right, the likeliest first."""
    yield f"unless the sensor barely moved, {WORLD_FRAME}", np.broadcast_to(np.eye(4), poses.shape)
    camera = make_pose(CAMERA_FROM_LIDAR, 0)
    yield "they seem to be a camera's: name its calib.txt with --calib", poses @ camera
    yield "they seem to be sensor-from-world: invert them", np.linalg.inv(poses)
    for unit, factor in _UNITS.items():
        cause = f"their scale is wrong: they seem to be in {unit}; give them in metres"
        yield cause, scaled(poses, (1 / factor,))
    # On level ground, a mirror image and a sensor that is upside down fit alike.
    mirrored = "the scans seem to be mirrored, as in a left-handed frame: negate their {}"
    yield mirrored.format("y; or else they are upside down"), poses @ np.diag([1, -1, 1, 1])
    headings = Rotation.from_euler("z", np.c_[[180, 90, -90, 45, -45, 135, -135]], degrees=True)
    for turn in (*headings, *Rotation.create_group("O")):
        mount = make_pose(turn.as_matrix().round(4) + 0, 0)
        yield (
            f"they seem to be those of a body turned by about {np.degrees(turn.magnitude()):.0f} "
            f"degrees against the sensor{', as with y-up scans' * bool(mount[2, 1] == 1)}: give "
            f"--calib a file with the line 'Tr: {' '.join(f'{x:g}' for x in mount[:3].flat)}'",
            poses @ mount,
        )
    for turn in Rotation.create_group("O"):
        yield mirrored.format("axis that is reversed"), poses @ make_pose(-turn.as_matrix(), 0)
    rows = np.arange(len(poses))
    delay = peak(lambda delay: score(interpolated(rows, poses, rows + delay)), _DELAYS)
    yield (
        f"they seem to be about {abs(delay):.1f} scans {'late' if delay > 0 else 'early'}: check "
        "that they are on the scans' clock, and start at the same scan",
        interpolated(rows, poses, rows + delay),
    )
    factor = peak(lambda factor: score(scaled(poses, (1 / factor,))), np.geomspace(0.25, 4, 29))
    yield _of_scale(factor), scaled(poses, (1 / factor,))
