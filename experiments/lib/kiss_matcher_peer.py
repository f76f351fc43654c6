"""KISS-Matcher followed by small_gicp's GICP, as a script for the Python that has them.

Usage: PAIRS.npz OUT.npz VOXEL_SIZE. It writes each pair's pose, verdict, and wall and CPU seconds.
"""

import os
import sys
import time

import kiss_matcher
import numpy as np
import small_gicp

_LEAST_INLIERS = 5  # for a success


def register(
    source: np.ndarray, target: np.ndarray, voxel: float
) -> tuple[np.ndarray, bool, float, float]:
    """target_from_source, whether KISS-Matcher counts it a success, and wall and CPU seconds."""
    matcher = kiss_matcher.KISSMatcher(kiss_matcher.KISSMatcherConfig(voxel))
    # Its bindings copy the points one by one, which its C++ users do not pay for. So only the time
    # on its own stages' clocks counts.
    wall, cpu = time.perf_counter(), time.process_time()
    found, pose = matcher.estimate(source, target), np.eye(4)
    stages = ("processing", "extraction", "matching", "rejection", "solver")
    inside = sum(getattr(matcher, f"get_{stage}_time")() for stage in stages)
    copying = max(time.perf_counter() - wall - inside, 0)
    pose[:3, :3], pose[:3, 3] = found.rotation, found.translation
    refined = small_gicp.align(
        target,
        source,
        pose if np.isfinite(pose).all() else np.eye(4),
        downsampling_resolution=voxel,
        max_correspondence_distance=max(1.0, 3 * voxel),
        num_threads=os.cpu_count(),
    )
    times = time.perf_counter() - wall - copying, time.process_time() - cpu - copying
    return refined.T_target_source, matcher.get_num_final_inliers() >= _LEAST_INLIERS, *times


def main(pairs_file: str, out: str, voxel: str) -> None:
    rows = []
    with np.load(pairs_file) as clouds:
        for index in range(len(clouds) // 2):
            source, target = (clouds[f"arr_{2 * index + k}"] for k in (0, 1))
            rows.append(register(source, target, float(voxel)))
    np.savez(out, *map(np.array, zip(*rows, strict=True)))


if __name__ == "__main__":
    main(*sys.argv[1:])
