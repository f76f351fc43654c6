"""The tools that users would otherwise pick, each behind one small function, on every core."""

import functools
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxlidar.host_poses import orthonormalized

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


def ouster_normals(points: np.ndarray) -> Callable[[], Any]:
    """A call of ouster-sdk's normals on an (H, W, 3) grid, with its inputs ready."""
    from ouster.sdk import algorithm

    millimetres, origins = (
        np.uint32(1e3 * np.linalg.norm(points, axis=-1)),
        np.zeros((points.shape[1], 3)),
    )
    return functools.partial(
        algorithm.normals, points.astype(float), millimetres, sensor_origins_xyz=origins
    )


def small_gicp_pair(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """first_from_second by small_gicp's one call, with its default settings."""
    import small_gicp

    return small_gicp.align(first, second, num_threads=THREADS).T_target_source


def small_gicp_target(points: np.ndarray, voxel_size: float) -> Any:
    """A cloud with its KD-tree and covariances, as small_gicp's GICP wants it."""
    import small_gicp

    return small_gicp.preprocess_points(points, voxel_size, num_threads=THREADS)


def small_gicp_align(
    points: np.ndarray,
    target: Any,
    guess: np.ndarray,
    voxel_size: float,
    gate: float,
    kind: str = "GICP",
) -> np.ndarray:
    """target_from_source by small_gicp's GICP or ICP, with the preprocessing that the source needs."""
    import small_gicp

    if kind == "GICP":
        source, _ = small_gicp_target(points, voxel_size)
    else:
        source = small_gicp.voxelgrid_sampling(points, voxel_size, num_threads=THREADS)
    options = {"max_correspondence_distance": gate, "num_threads": THREADS}
    return small_gicp.align(target[0], source, target[1], guess, kind, **options).T_target_source


def open3d_cloud(points: np.ndarray, voxel_size: float) -> Any:
    """A downsampled Open3D cloud."""
    import open3d

    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(np.asarray(points, float)))
    return cloud.voxel_down_sample(voxel_size)


def open3d_icp(
    points: np.ndarray, target: np.ndarray, guess: np.ndarray, voxel_size: float, gate: float
) -> np.ndarray:
    """target_from_source by Open3D's point-to-point ICP, on a target that is already downsampled."""
    import open3d

    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(target))
    found = open3d.pipelines.registration.registration_icp(
        open3d_cloud(points, voxel_size), cloud, gate, guess
    )
    return np.array(found.transformation)


def chained(
    scans: Iterable[np.ndarray], prepare: Callable[..., Any], align: Callable[..., np.ndarray]
) -> np.ndarray:
    """Poses from `align(scan, scan before, last motion)`, on scans that are prepared once."""
    poses, motion, before = [np.eye(4)], np.eye(4), None
    for scan in map(prepare, scans):
        if before is not None:
            motion = align(scan, before, motion)
            poses.append(poses[-1] @ motion)
        before = scan
    return np.array(poses)


def small_gicp_odometry(scans: Iterable[np.ndarray], voxel_size: float) -> np.ndarray:
    """small_gicp's GICP from scan to scan."""
    import small_gicp

    def align(source: Any, target: Any, guess: np.ndarray) -> np.ndarray:
        options = {"max_correspondence_distance": 4 * voxel_size, "num_threads": THREADS}
        return small_gicp.align(
            target[0], source[0], target[1], guess, "GICP", **options
        ).T_target_source

    return chained(scans, lambda points: small_gicp_target(points, voxel_size), align)


def open3d_global_icp(scans: Iterable[np.ndarray], voxel_size: float) -> np.ndarray:
    """Point-to-plane ICP from scan to scan and over longer spans, with all poses adjusted at the end."""
    import open3d

    tools, gate, clouds = open3d.pipelines.registration, 2 * voxel_size, list[Any]()

    def prepare(points: np.ndarray) -> Any:
        clouds.append(cloud := open3d_cloud(points, voxel_size))
        cloud.estimate_normals(open3d.geometry.KDTreeSearchParamHybrid(4 * voxel_size, 30))
        return cloud

    def align(source: Any, target: Any, guess: np.ndarray) -> np.ndarray:
        to_planes = tools.TransformationEstimationPointToPlane(tools.TukeyLoss(voxel_size))
        return np.array(
            tools.registration_icp(source, target, gate, guess, to_planes).transformation
        )

    poses, graph = chained(scans, prepare, align), tools.PoseGraph()
    for new, pose in enumerate(poses):
        graph.nodes.append(tools.PoseGraphNode(pose))
        for old in (new - span for span in (1, 4, 16) if span <= new):
            pair = clouds[new], clouds[old]
            step = align(*pair, np.linalg.solve(poses[old], pose))
            information = tools.get_information_matrix_from_point_clouds(*pair, gate, step)
            graph.edges.append(tools.PoseGraphEdge(new, old, step, information, new - old > 1))
    tools.global_optimization(
        graph,
        tools.GlobalOptimizationLevenbergMarquardt(),
        tools.GlobalOptimizationConvergenceCriteria(),
        tools.GlobalOptimizationOption(max_correspondence_distance=gate, reference_node=0),
    )
    return np.array([node.pose for node in graph.nodes])


def kiss_slam(
    scans: Iterable[np.ndarray], voxel_size: float, submap_metres: float
) -> tuple[np.ndarray, int]:
    """KISS-SLAM's poses and its number of loops, with its sizes scaled to the scene."""
    from kiss_slam.config import load_config
    from kiss_slam.slam import KissSLAM

    config = load_config(None)
    config.odometry.mapping.voxel_size = voxel_size
    config.local_mapper.splitting_distance = submap_metres
    config.local_mapper.voxel_size = min(config.local_mapper.voxel_size, voxel_size)
    config.loop_closer.detector.density_map_resolution = config.local_mapper.voxel_size
    slam = KissSLAM(config)
    for points in scans:
        slam.process_scan(points, np.array([]))
    slam.generate_new_node()
    slam.local_map_graph.erase_last_local_map()
    return np.array(slam.fine_grained_optimization()[0]), len(slam.closures)


def evalio_odometry(scans: Sequence[np.ndarray], name: str, python: str) -> np.ndarray:
    """MAD-ICP's or GenZ-ICP's poses, from an interpreter that has evalio; NaN if it crashed."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "scans.npz"), Path(folder, "poses.npy")
        np.savez(source, *scans)
        done = subprocess.run(
            [python, "-P", Path(__file__).with_name("evalio_odometry.py"), name, source, target]
        )
        if done.returncode < 0:
            return np.full((len(scans), 4, 4), np.nan)
        done.check_returncode()
        return np.load(target)


def small_gicp_vgicp(scans: Iterable[np.ndarray], voxel_size: float) -> np.ndarray:
    """small_gicp's VGICP from scan to map at constant velocity, on scans thinned to a quarter voxel."""
    import small_gicp

    target, poses, motion = small_gicp.GaussianVoxelMap(voxel_size), list[np.ndarray](), np.eye(4)
    for points in scans:
        source, _ = small_gicp_target(points, voxel_size / 4)
        pose = np.eye(4)
        if poses:
            found = small_gicp.align(target, source, poses[-1] @ motion, num_threads=THREADS)
            pose = orthonormalized(np.array(found.T_target_source))
            motion = np.linalg.inv(poses[-1]) @ pose
        target.insert(source, pose)
        poses.append(pose)
    return np.array(poses)
