"""The tools that users would otherwise pick, each behind one small function, on every core."""

import os
from collections.abc import Callable, Iterable

import numpy as np

THREADS = os.cpu_count() or 1


def kiss_icp(
    scans: Iterable[np.ndarray],
    voxel_size: float | None = None,
    after_scan: Callable[[], object] = lambda: None,
) -> np.ndarray:
    """KISS-ICP's poses for (N, 3) scans, with its default settings unless a voxel size is given."""
    from kiss_icp.config import load_config
    from kiss_icp.kiss_icp import KissICP

    config = load_config(None)
    config.mapping.voxel_size = voxel_size or config.mapping.voxel_size
    odometry, poses = KissICP(config), []
    for points in scans:
        odometry.register_frame(points, np.array([]))
        poses.append(odometry.last_pose.copy())
        after_scan()
    return np.array(poses)


def small_gicp_normals(points: np.ndarray, neighbours: int = 30) -> None:
    """small_gicp's PCA normals, with the KD-tree that they need."""
    import small_gicp

    cloud = small_gicp.PointCloud(points)
    tree = small_gicp.KdTree(cloud, num_threads=THREADS)
    small_gicp.estimate_normals(cloud, tree, num_neighbors=neighbours, num_threads=THREADS)
