"""The benchmark's part that counts what one scan asks of a device. It times nothing."""

import collections
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.extend import core

import jaxlidar
from jaxlidar import slam
from jaxlidar.runtime.programs import Program
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.slam.odometer import Odometer, Source
from jaxlidar.workflows.slam.preparation import Preparer
from lib import common

_WARM_UP, _COUNTED = 3, 10  # scans


class Counts(NamedTuple):
    """Of a traced program, with the body of a loop taken once. `depth` is that of nested loops."""

    operations: int
    loops: int
    depth: int


def counts_of(program: core.Jaxpr) -> Counts:
    """Calls of inner functions are looked into, and are no operations themselves."""
    operations = loops = depth = 0
    for equation in program.eqns:
        inner = [counts_of(own) for own in core.jaxprs_in_params(equation.params)]
        is_loop = equation.primitive.name in ("while", "scan")
        operations += sum(own.operations for own in inner) if inner else 1
        loops += is_loop + sum(own.loops for own in inner)
        depth = max(depth, is_loop + max((own.depth for own in inner), default=0))
    return Counts(operations=operations, loops=loops, depth=depth)


def stage_rows(recordings: common.Recordings, _: int) -> Iterator[common.Row]:
    """Each stage of `slam.step` as JAX traces it, before any device's compiler fuses operations."""
    prepare = Preparer(MapSettings())
    scan = prepare(jaxlidar.read_sequence(next(iter(recordings.values()))[0])[0])
    rows = []

    def counting(stage: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            traced = jax.jit(stage, **options).trace(*args)
            rows.append({"stage": stage.__name__, **counts_of(traced.jaxpr.jaxpr)._asdict()})
            return jax.tree.map(lambda out: jax.numpy.zeros(out.shape, out.dtype), traced.out_info)

        return call

    slam.step(slam.init(prepare.settings.voxel_size), *scan.sparse, jit=counting)
    yield from rows


def traffic_rows(recordings: common.Recordings, _: int) -> Iterator[common.Row]:
    """Calls from the host for each scan of the odometry, its preparation included."""
    for name, (folder, _poses) in recordings.items():
        prepare, calls = Preparer(MapSettings()), collections.Counter[str]()
        odometer, scans = Odometer(Source(prepare)), jaxlidar.read_sequence(folder)
        for cloud in scans.some(range(_WARM_UP)):
            odometer.add(prepare(cloud), None)
        with (
            _counted(Program, "__call__", calls, "programs"),
            _counted(jax, "device_put", calls, "to the device"),
            _counted(jax, "device_get", calls, "to the host"),
        ):
            for cloud in scans.some(range(_WARM_UP, _WARM_UP + _COUNTED)):
                odometer.add(prepare(cloud), None)
        yield {"recording": name, **{key: count / _COUNTED for key, count in calls.items()}}


def _counted(owner: Any, name: str, calls: collections.Counter[str], key: str) -> Any:
    function = getattr(owner, name)

    def call(*args: Any, **keywords: Any) -> Any:
        calls[key] += 1
        return function(*args, **keywords)

    return mock.patch.object(owner, name, call)
