"""Street scans with their surveys and true poses, for the urban experiments and tests."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar.host_poses import moved, planar_pose
from jaxlidar.sim.district import District

UTM_FROM_TOWN = planar_pose(0.3, (412_345.0, 5_819_822.0))
UTM_FROM_TOWN[2, 3] = 40.0


class Case(NamedTuple):
    """A local cloud, its true global-from-local pose, and a guess of that."""

    points: np.ndarray
    truth: np.ndarray
    guess: np.ndarray


def guessed(truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A level pose up to 3 m and 4 degrees from the truth."""
    way = rng.normal(size=3) * (1, 1, 0.2)
    position = truth[:3, 3] + 3 * np.sqrt(rng.random()) * way / np.linalg.norm(way)
    guess = planar_pose(
        np.arctan2(truth[1, 0], truth[0, 0]) + np.radians(rng.uniform(-4, 4)), position
    )
    guess[2, 3] = position[2]
    return guess


def simulated(blocks: int, scans: int, seed: int) -> tuple[np.ndarray, list[Case], float]:
    """A town's survey in UTM coordinates, scans in it, and the share of the survey that is on walls."""
    town, rng = District(blocks, seed), np.random.default_rng(seed)
    survey = np.concatenate(list(town.survey()))
    placed = ((points, UTM_FROM_TOWN @ pose) for points, pose in town.street_scans(scans))
    cases = [Case(points, truth, guessed(truth, rng)) for points, truth in placed]
    return moved(UTM_FROM_TOWN, survey[:, :3]), cases, float(np.mean(np.abs(survey[:, 3]) < 0.1))


def delft(data: Path, parts: int, seed: int) -> Iterator[tuple[np.ndarray, list[Case]]]:
    """For each strip: the other strips, and 40 m squares of it that they cover, tilted by 2 degrees."""
    tiles, rng = list(jaxlidar.read_sequence(data / "delft")), np.random.default_rng(seed)
    points = np.concatenate([tile.points for tile in tiles])
    strips = np.concatenate([tile.fields["point_source_id"] for tile in tiles])
    for strip in np.unique(strips):
        own, others, cases = points[strips == strip], points[strips != strip], list[Case]()
        for centre in own[rng.integers(0, len(own), 10 * parts)]:
            part, under = (p[np.abs(p[:, :2] - centre[:2]).max(axis=1) < 20] for p in (own, others))
            if all(len(np.unique(p[:, :2] // 4 @ (1, 1e6))) >= 90 for p in (part, under)):
                truth, axis = (
                    planar_pose(rng.uniform(-np.pi, np.pi), centre),
                    rng.uniform(0, 2 * np.pi),
                )
                tilt = Rotation.from_rotvec(
                    np.radians(2) * np.array([np.cos(axis), np.sin(axis), 0])
                )
                truth[:3, :3], truth[2, 3] = (
                    tilt.as_matrix() @ truth[:3, :3],
                    np.percentile(part[:, 2], 10) + 2,
                )
                cases.append(Case(moved(np.linalg.inv(truth), part), truth, guessed(truth, rng)))
            if len(cases) == parts:
                break
        if cases:
            yield others, cases


def forest(data: Path, headings: int, seed: int) -> tuple[np.ndarray, list[Case]]:
    """A plot from the air, and the same from the ground about its centroid, at evenly spaced headings."""
    above, below = (
        jaxlidar.read(data / "forest" / name).points for name in ("airborne.laz", "mobile.laz")
    )
    centre, rng, cases = below.mean(axis=0), np.random.default_rng(seed), []
    for heading in np.radians(25 + 360 * np.arange(headings) / headings):
        truth = planar_pose(heading, centre)
        truth[2, 3] = centre[2]
        cases.append(Case(moved(np.linalg.inv(truth), below), truth, guessed(truth, rng)))
    return above, cases


def errors(pose: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The paper's two: the distance in metres, and the sum of the absolute Euler angles in degrees."""
    angles = Rotation.from_matrix(truth[:3, :3].T @ pose[:3, :3]).as_euler("ZYX", degrees=True)
    return float(np.linalg.norm(pose[:3, 3] - truth[:3, 3])), float(np.abs(angles).sum())
