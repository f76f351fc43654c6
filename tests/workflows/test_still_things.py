"""Still things that beams pass through stay in the map."""

import numpy as np

import jaxlidar
from jaxlidar import Cloud
from jaxlidar.host_poses import make_pose

OTHER, WALKER, FENCE, RAILING = 1, 2, 3, 4


def yard(origin, time, rng, beams=32):
    """Returns from `origin`, and what they hit: a chain-link fence and a railing with walkers 0.3 m off."""
    up, around = np.meshgrid(
        np.radians(np.linspace(-25, 15, beams)), np.arange(1024) / 512 * np.pi + 1e-3, indexing="ij"
    )
    rays = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1)
    rays = rays.reshape(-1, 3) + 1e-9
    walls = np.where(rays > 0, (25, 9, 30), (-15, -8, 0))
    found = [(np.min((walls - origin) / rays, axis=1), OTHER)]
    for y, kind in ((3, FENCE), (-2.5, RAILING)):
        ranges = (y - origin[1]) / rays[:, 1]
        x, _, z = (origin + ranges[:, None] * rays).T
        wires = (((x + z) % 0.07 < 0.01) | ((x - z) % 0.07 < 0.01)) & (z < 2)
        bars = ((x % 0.12 < 0.025) | (z > 1.05)) & (z < 1.1)
        found.append(
            (np.where((ranges > 0) & (wires if kind == FENCE else bars), ranges, 99), kind)
        )
        for start, speed, side in ((-2, 1.4, 1), (9, -1.2, -1), (3, 1.0, -1)):
            centre = np.array([start + speed * time, y + 0.55 * side]) - origin[:2]
            flat = np.sum(rays[:, :2] ** 2, axis=1)
            along = rays[:, :2] @ centre / flat
            inside = along**2 - (centre @ centre - 0.25**2) / flat
            ranges = along - np.sqrt(np.abs(inside))
            is_hit = (inside > 0) & (ranges > 0) & (origin[2] + ranges * rays[:, 2] < 1.75)
            found.append((np.where(is_hit, ranges, 99), WALKER))
    ranges, kinds = map(np.array, zip(*found, strict=True))
    noisy = ranges.min(axis=0) + rng.normal(0, 0.015, len(rays))
    return rays * noisy[:, None], kinds[ranges.argmin(axis=0)]


def removed(scans, poses, kinds):
    """The share of the map's points of each kind that goes. The kinds are the scans' intensity."""
    maps = (
        jaxlidar.build_map(scans, poses=poses, keep_moving=k, adjust=False) for k in (True, False)
    )
    before, after = (
        np.bincount(np.rint(own.cloud.fields["intensity"]).astype(int), minlength=5) for own in maps
    )
    return 1 - after[kinds] / before[kinds]


def test_a_fence_and_a_railing_stay_beside_walkers(rng):
    poses = make_pose(np.tile(np.eye(3), (60, 1, 1)), np.linspace((0, 0, 1), (5.9, 0, 1), 60))
    found = (yard(pose[:3, 3], step / 10, rng) for step, pose in enumerate(poses))
    scans = [Cloud(points, {"intensity": np.float32(kinds)}) for points, kinds in found]
    walkers, *still = removed(scans, poses, [WALKER, FENCE, RAILING])
    assert walkers > 0.5 and max(still) < 0.03
