"""Hard cases for each command but `map` alone, which `robustness.py` has: is the verdict right?"""

import dataclasses
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from absl import app, flags, logging
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar.host_poses import make_pose, moved, rotation_angles
from jaxlidar.io import Imu, read_imu
from lib import common, given_cases, pair_cases, place_cases, rides, surveying
from lib import robustness_cases as cases

_COMMANDS = ["register", "localize", "poses", "imu", "gnss", "joined"]
PARTS = flags.DEFINE_list("parts", _COMMANDS, "Which commands.")
CASES = flags.DEFINE_enum("cases", "all", ["all", "development", "held_out"], "Which cases.")

_RIGHT, _WRONG = 0.3, 1.0  # metres; a result between the two counts as neither
_LEVER = 1 / np.radians(3)  # metres at which a turn is weighed


class Outcome(NamedTuple):
    """`error` is in metres, and infinite where no result is right."""

    case: str
    held_out: bool
    error: float
    trusted: bool
    cause: str


def is_chosen(held_out: bool) -> bool:
    return CASES.value in ("all", "held_out" if held_out else "development")


def apart(poses: np.ndarray, truth: np.ndarray | None) -> float:
    """The largest error."""
    if truth is None:
        return np.inf
    errors = np.linalg.solve(truth, poses)
    shifts = np.linalg.norm(errors[..., :3, 3], axis=-1)
    return float(np.max(np.maximum(shifts, _LEVER * rotation_angles(errors))))


def register(data: Path, seed: int) -> Iterator[Outcome]:
    for name, _, held_out, pair, guess in pair_cases.hard_cases(data, 3, seed):
        if is_chosen(held_out):
            found = jaxlidar.register(pair.source, pair.target, guess)
            yield Outcome(
                name, held_out, apart(found.pose, pair.truth), found.trusted, found.reason
            )


def localize(data: Path, seed: int) -> Iterator[Outcome]:
    for case in (own for own in place_cases.hard_cases(data, 3, seed) if is_chosen(own.held_out)):
        found = jaxlidar.localize(case.scans, case.map, case.guess, times=case.times)
        error, cause = apart(found.poses, case.truth), "; ".join(found.remarks)
        yield Outcome(case.name, case.held_out, error, found.trusted, cause)


def poses(data: Path, seed: int) -> Iterator[Outcome]:
    for case in (own for own in given_cases.all_cases() if is_chosen(own.held_out)):
        if given := given_cases.make(data, case, seed):
            found = jaxlidar.build_map(given.scans, poses=given.poses, times=given.times)
            error = 0.0 if case.change in given_cases.RIGHT else np.inf
            yield Outcome(case.name, case.held_out, error, found.trusted, found.fault)


def imu(data: Path, seed: int) -> Iterator[Outcome]:
    """The real IMU of `kitti_drive` with the habits of others, and simulated lifts."""
    real, (scans, truth, times) = (
        read_imu(data / "kitti_drive/imu.csv"),
        cases.load(data, "kitti_drive"),
    )
    stamps, rates, forces = real.times, real.angular_velocity, real.acceleration
    shake = 12 * np.sin(2 * np.pi * 37 * stamps[:, None] + (0, 1, 2))
    habits = {
        "plain": real,
        "37 s behind": Imu(stamps - 37, rates, forces),
        "opposite sign": Imu(stamps, rates, -forces),
        "shaken": Imu(stamps, rates, forces + shake),
        "left-handed": Imu(stamps, rates * (1, -1, 1), forces * (1, -1, 1)),
        "backwards": Imu(stamps, rates[::-1], forces[::-1]),
    }
    for (column, habit), row in itertools.product(enumerate(habits), range(3)):
        if is_chosen(held_out := (row + column) % 3 == 2):
            rows = slice(first := (len(scans) - 100) * row // 2, first + 100)
            found = jaxlidar.build_map(
                scans[rows], times=np.asarray(times)[rows], imu=habits[habit]
            )
            is_upright = found.gravity is None or found.gravity[2] < -0.99
            error = np.inf if cases.has_failed(found.poses, truth[rows]) or not is_upright else 0.0
            cause = found.imu.trouble if found.imu else ""
            yield Outcome(f"kitti_drive-{habit}-{row}", held_out, error, found.trusted, cause)
    for number, (height, seconds) in enumerate(((3.5, 4), (-3, 8), (12, 9))):
        if is_chosen(number == 2):
            lift = rides.lift(height, seconds, seed + number)
            found = jaxlidar.build_map(lift.clouds, times=lift.stamps, imu=lift.imu)
            true = lift.world_from_sensor(lift.stamps)
            error, cause = apart(true[0] @ found.poses, true), "; ".join(found.remarks)
            yield Outcome(f"lift-{height}", number == 2, error, found.trusted, cause)


def gnss(data: Path, seed: int) -> Iterator[Outcome]:
    """Fixes that are simulated from the references. An error counts beyond three `position_sigma`."""
    antenna = (-0.6, 0.3, 0.74)
    for row, name in enumerate(cases.LONG):
        truth = cases.reference_poses(data, name)[:150]
        exact = surveying.fixes(truth, antenna, seed, outliers=0, outage=0)
        late = np.arange(len(truth))[:, None] > 0.7 * len(truth)
        kinds = {
            "rtk": exact,
            "plain": surveying.fixes(truth, antenna, seed, slow=1.5, white=0.3, outage=0),
            "outliers": surveying.fixes(truth, antenna, seed, outliers=0.3, outage=0),
            "jump": dataclasses.replace(exact, places=exact.places + late * (1e-4, 0, 0)),
            "swapped": dataclasses.replace(exact, places=exact.places[::-1]),
            "late": dataclasses.replace(exact, places=np.roll(exact.places, 20, axis=0)),
        }
        with tempfile.TemporaryDirectory() as folder:
            span, run = (0, len(truth) - 1), Path(folder, "run")
            jaxlidar.build_map(cases.scans_folder(data, name), range=span, save=run)
            for column, (kind, fixes) in enumerate(kinds.items()):
                if is_chosen(held_out := (row + column) % 3 == 2):
                    found: Any = jaxlidar.adjust_runs(
                        run, gnss=fixes, antenna=antenna, keep_moving=True
                    )
                    gaps = found.poses[:, :3, 3] - surveying.in_utm(truth[:, :3, 3])
                    sigmas = np.array([scan.position_sigma for scan in found.scans])
                    error = np.max(np.linalg.norm(gaps, axis=1) - 3 * sigmas, initial=0)
                    yield Outcome(f"{name}-{kind}", held_out, error, found.trusted, found.fault)


def joined(data: Path, seed: int) -> Iterator[Outcome]:
    """The even scans of a stretch, and as another run the odd ones from its middle on."""
    for row, name in enumerate(cases.LONG):
        (scans, truth, times), rng = cases.load(data, name), np.random.default_rng([seed, row])
        start = int(rng.integers(len(scans) - 100))
        ours, theirs = start + np.arange(0, 60, 2), start + np.arange(31, 91, 2)
        mounts = {
            "plain": np.eye(4),
            "mounted": make_pose(Rotation.random(None, rng).as_matrix(), 0),
            "mirrored": np.diag([1.0, -1, 1, 1]),
            "scaled": np.diag([1.05] * 3 + [1]),
        }
        with tempfile.TemporaryDirectory() as folder:

            def saved(rows: np.ndarray, kind: str, scans: Any = scans, times: Any = times) -> Path:
                run = Path(tempfile.mkdtemp(dir=folder), "run")
                own = [moved(mounts[kind], scans[k]) for k in rows]  # noqa: B023
                jaxlidar.build_map(own, times=times[rows], save=run, keep_moving=True)
                return run

            first = saved(ours, "plain")
            for column, (kind, mount) in enumerate(mounts.items()):
                if is_chosen(held_out := (row + column) % 3 == 2):
                    found = jaxlidar.adjust_runs([first, saved(theirs, kind)], keep_moving=True)
                    true = np.vstack([truth[ours], truth[theirs] @ mount.T])
                    is_rigid = kind in ("plain", "mounted")
                    error = 0.0 if is_rigid and not cases.has_failed(found.poses, true) else np.inf
                    yield Outcome(f"{name}-{kind}", held_out, error, found.trusted, found.fault)


def summary(command: str, outcomes: list[Outcome]) -> Iterator[common.Row]:
    for name, held_out in (("development", False), ("held out", True)):
        if some := [own for own in outcomes if own.held_out == held_out]:
            right, wrong = (
                [o for o in some if o.error < _RIGHT],
                [o for o in some if o.error > _WRONG],
            )
            yield {
                "command": command,
                "cases": f"{len(some)} {name}",
                "wrong": len(wrong),
                "wrong and trusted": sum(own.trusted for own in wrong),
                "right": len(right),
                "right and trusted": sum(own.trusted for own in right),
            }


def main(_: list[str]) -> None:
    if (data := common.real_data()) is None:
        raise app.UsageError("This experiment needs the real recordings; see --data.")
    report, found = common.Report("verdicts"), dict[str, list[Outcome]]()
    runs = dict(zip(_COMMANDS, (register, localize, poses, imu, gnss, joined), strict=True))
    for command in PARTS.value:
        outcomes = runs[command](data, common.SEED.value)
        for outcome in itertools.islice(outcomes, 2 if common.QUICK.value else None):
            logging.info("%s", outcome)
            found.setdefault(command, []).append(outcome)
    report.table("Verdicts", [row for pair in found.items() for row in summary(*pair)])
    for command, own in found.items():
        report.table(command, [outcome._asdict() for outcome in own])


if __name__ == "__main__":
    app.run(main)
