"""The benchmark's parts on single kernels, each beside a plain copy of its bytes."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

import jaxlidar
from jaxlidar import geometry, normals, slam
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.slam.preparation import Preparer
from lib import common, peers


def copy_of(*arrays: Any) -> Callable[[], Any]:
    """A kernel that reads and writes as many bytes as these hold in all, and computes nothing."""
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(arrays))
    return functools.partial(jax.jit(jax.numpy.negative), jax.numpy.zeros(size // 8))


def rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """The grid methods beside two peers, each from the same input as that peer.

    small_gicp gets bare points and builds a KD-tree, so there we find the grid too. ouster-sdk gets
    the grid, as we then do.
    """
    for name, (folder, _) in recordings.items():
        points, valid = common.as_grid(jaxlidar.read_sequence(folder)[0])
        pca = functools.partial(peers.small_gicp_normals, points[valid].astype(float))
        on_device = jax.device_put((points, valid))
        works: dict[str, Any] = {
            m: functools.partial(f, *on_device) for m, f in normals.GRID_METHODS.items()
        }
        firsts = {method: common.seconds(work)[0] for method, work in works.items()}
        others = {
            "copy": copy_of(on_device, works["baseline"]()),
            "ouster": peers.ouster_normals(points),
        }
        cloud = jaxlidar.read_sequence(folder)[0]
        bare = cloud.points[cloud.valid]
        whole = {f"{m} whole": functools.partial(jaxlidar.estimate_normals, bare, m) for m in works}
        times = common.in_turn(works | others, repeats, 8)
        times |= common.in_turn(whole | {"pca": pca}, repeats)
        for method in works:
            yield {
                "scan": f"{name}, {valid.shape[0]} x {valid.shape[1]}",
                "method": method,
                "ms": 1e3 * times[method],
                "times faster": times["pca"] / times[f"{method} whole"],
                "than ouster-sdk": times["ouster"] / times[method],
                "/ baseline": times[method] / times["baseline"],
                "/ copy": times[method] / times["copy"],
                "compile (s)": max(firsts[method] - times[method], 0),
            }


def kernel_rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """The other kernels of `map`, on the samples of two scans. A map's bytes are not counted."""
    prepare = Preparer(MapSettings())
    before, scan = map(
        prepare, jaxlidar.read_sequence(next(iter(recordings.values()))[0]).some((0, 1))
    )
    assert before.dense and scan.dense
    size, (points, unit_normals, valid) = prepare.settings.voxel_size, scan.sparse
    step, empty = jax.jit(slam.step), geometry.empty_voxel_map(1 << 16, size)
    state = step(step(slam.init(size), *before.sparse)[0], *scan.sparse)[0]
    voxels = jax.jit(geometry.add_points)(empty, before.dense.points, before.dense.valid)[0]
    covariances, still = jax.jit(geometry.voxel_moments)(voxels).covariances, jax.numpy.eye(4)
    kernels: dict[str, tuple[Any, tuple, tuple]] = {
        "eigh3": (geometry.eigh3, (), (covariances,)),
        "add_points": (lambda *a: geometry.add_points(*a)[1], (empty,), (points, valid)),
        "icp": (lambda m, p, v: geometry.icp(p, v, m, state.velocity), (voxels,), (points, valid)),
        "deskew": (slam.deskew, (), (points, unit_normals, valid * 0.5, still)),
        "slam.step": (
            lambda s, p, n, v: slam.step(s, p, n, v, still)[1],
            (state,),
            tuple(scan.sparse),
        ),
    }
    for name, (function, held, inputs) in kernels.items():
        work = functools.partial(jax.jit(function), *held, *inputs)
        times = common.in_turn({"work": work, "copy": copy_of(inputs, work())}, repeats, 8)
        yield {
            "kernel": name,
            "rows": len(inputs[0]),
            "ms": 1e3 * times["work"],
            "/ copy": times["work"] / times["copy"],
        }
