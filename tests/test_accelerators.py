"""There is no GPU or TPU in CI, so these check the code that one would be given."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxlidar import adjust, depth, geometry, normals, rosette, sim, slam, urban
from jaxlidar.adjust.problem import PlanarPatches
from jaxlidar.rosette.shape import RayPairs, Shape, fit_shape

PACKAGES = adjust, depth, geometry, normals, rosette, sim, slam, urban
ON_THE_HOST = {
    "edge_map",
    "find_cones",
    "make_problem",
    "make_scene",
    "make_sensor",
    "make_term",
    "nearest_neighbours",
    "no_changes",
    "position_sigmas",
    "select_neighbourhoods",
    "simulate",
    "solve",
    "with_patches",
}


def shaped(dtype):
    return lambda *shape: jax.ShapeDtypeStruct(shape, dtype)


F, B, N = map(shaped, (np.float32, bool, np.int32))
POINTS, VALID, POSE, GRID = F(64, 3), B(64), F(4, 4), (F(16, 64, 3), B(16, 64))
WINDOW = slam.ImuWindow(*np.ones((2, 9, 3), np.float32), *np.float32([-0.2, 0.05, 0.1]), True)
ADAM, PARAMS = optax.adam(1e-3), depth.Params(F(2), F(2, 6))
PATCHES = depth.Patches(F(9, 55), F(9, 3), N(9), N(9), F(4), F(3, 3, 3), N(3))
AROUND = depth.Neighbourhoods(POINTS, POINTS, N(64), F(3, 4, 4), N(3), F(5, 3), N(99), N(99))
FEATURES = depth.Features(F(64), N(64), F(64), F(64))
BEAMS = depth.Beams(F(16), F(16), F(16, 3), F(16, 3))
PROBLEM = adjust.Problem(
    poses=F(3, 4, 4),
    groups=N(3),
    velocities=F(3, 6),
    shared={"offsets": F(2), "share": F(1), "shift_deviations": F(3), "turn_deviations": F(3)},
    priors={"share": (F(), F())},
    terms=(adjust.Term(adjust.relative_pose, N(2, 2), F(2, 4, 4), F(2, 6, 6), F(2), F(2)),),
    patches=(PlanarPatches(F(3, 64), F(64), N(64), N(64), F(64), 4),),
)


def like(function, *args):
    """The shapes of a function's result, worked out when a test needs them."""
    return functools.partial(jax.eval_shape, function, *args)


VOXELS, SEEN = (
    like(lambda: geometry.empty_voxel_map(99, 0.5)),
    like(rosette.describe_scan, POINTS, VALID, F()),
)
KERNELS = {
    **dict.fromkeys(
        (
            geometry.eigh3,
            depth.min_eigenvalue_loss,
            depth.normalized_eigenvalue_loss,
            depth.trace_loss,
        ),
        (F(5, 3, 3),),
    ),
    **dict.fromkeys((geometry.invert, geometry.log, geometry.orthonormalize), (POSE,)),
    **dict.fromkeys((geometry.rotate, geometry.transform), (POSE, POINTS)),
    **dict.fromkeys(normals.GRID_METHODS.values(), GRID),
    **dict.fromkeys(
        (
            normals.label_points,
            normals.label_components,
            normals.voxel_normals,
            rosette.describe_scan,
        ),
        (POINTS, VALID, F()),
    ),
    **dict.fromkeys((depth.polynomial, depth.scaled_polynomial), (F(2), F(9), F(9))),
    depth.quartic: (F(1), F(9), F(9)),
    depth.beam_offsets: (F(16, 3), POINTS, FEATURES),
    depth.beam_errors: (BEAMS, POINTS),
    functools.partial(adjust.consistency_loss, sensor=depth.beam_offsets): (
        depth.Params(F(16, 3), F(2, 6)),
        lambda: adjust.Measurements(PROBLEM, POINTS, FEATURES, BEAMS, F()),
    ),
    adjust.relative_pose: (F(5, 2, 4, 4), {}, F(5, 4, 4)),
    adjust.absolute_pose: (F(5, 1, 4, 4), {}, F(5, 4, 4)),
    adjust.gravity_direction: (F(5, 1, 4, 4), {"down": F(3)}, F(5, 3)),
    adjust.objective: (adjust.Changes(F(2, 6), {"share": F(1)}), lambda: PROBLEM),
    geometry.compose: (POSE, POSE),
    geometry.exp: (F(6),),
    functools.partial(geometry.empty_voxel_map, 99): (F(),),
    geometry.add_points: (VOXELS, POINTS, VALID, POINTS),
    geometry.voxel_moments: (VOXELS,),
    geometry.icp: (POINTS, VALID, VOXELS, POSE),
    geometry.register_surfaces: (*[geometry.Surface(POINTS, POINTS, VALID)] * 2, F()),
    normals.pca_normals: (POINTS, VALID, N(64, 5)),
    normals.surface_variation: (POINTS, VALID, N(64, 5)),
    slam.deskew: (POINTS, POINTS, F(64), POSE),
    slam.init: (F(),),
    slam.run: (F(3, 64, 3), B(3, 64)),
    slam.voxel_size_for: (F(3, 64, 3), B(3, 64)),
    slam.preintegrate: (POINTS, POINTS, F(64)),
    functools.partial(slam.step, phases=np.zeros(64, np.float32), imu=WINDOW): (
        like(lambda: slam.init(0.5, imu=slam.ImuState(*jnp.ones((7, 3)), jnp.zeros(1)))),
        *(POINTS, POINTS, VALID),
    ),
    functools.partial(depth.corrected_points, depth.polynomial): (F(2), POINTS, POINTS),
    depth.incidence_angles: (POINTS, POINTS),
    functools.partial(depth.init, optimizer=ADAM): (PARAMS,),
    functools.partial(depth.step, loss=depth.patch_loss, optimizer=ADAM): (
        like(functools.partial(depth.init, optimizer=ADAM), PARAMS),
        PATCHES,
    ),
    depth.make_patches: (*[F(3, 64, 3)] * 2, B(3, 64), F(3, 4, 4), F(), F(2)),
    depth.patch_loss: (PARAMS, PATCHES),
    depth.neighbourhood_loss: (PARAMS, AROUND),
    urban.empc: (F(64, 64), F(64, 64)),
    urban.estimate_gravity: (POINTS, F(64), VALID),
    urban.wall_points: (POINTS, F(64), VALID, F(3)),
    urban.icp2d: (F(64, 2), VALID) * 2,
    rosette.fit_prisms: (POINTS, F(64), VALID, F(2)),
    rosette.register_pair: (SEEN, SEEN),
    rosette.init: (SEEN,),
    rosette.step: (lambda: jax.eval_shape(rosette.init, SEEN()), SEEN),
    fit_shape: (Shape(F(2), F(2), F(6)), RayPairs(POINTS, POINTS, F(64), VALID), F()),
    rosette.rose: (F(), F(), F(9)),
    sim.cast_rays: (lambda: sim.make_scene("city")[0], F(3), POINTS),
    sim.sweep: (
        like(jax.random.key, 0),
        lambda: sim.make_scene("room")[0],
        lambda: sim.make_sensor("vlp16"),
        POSE,
    ),
}


def plain(kernel):
    return getattr(kernel, "func", kernel)


def faults(function, *args):
    text = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(*args).mlir_module()
    lines = [re.sub(r"loc\(.*", "", line) for line in text.splitlines()]
    products = (line for line in lines if re.search(r"stablehlo\.(dot|convolution).*f32", line))
    return [
        *(
            line
            for line in lines
            if re.search(r"callback|f64|stablehlo\.(send|recv|outfeed)", line)
        ),
        *(line for line in products if line.count("HIGHEST") < 2),
    ]


@pytest.mark.parametrize(
    "kernel", KERNELS, ids=lambda k: f"{plain(k).__module__}.{plain(k).__name__}"
)
def test_no_callback_no_float64_and_no_rounded_product(kernel):
    assert not faults(kernel, *(arg() if callable(arg) else arg for arg in KERNELS[kernel]))


def test_every_public_kernel_is_listed():
    public = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
    listed = [plain(kernel) for kernel in KERNELS]
    missing = {
        name for name, item in public.items() if not isinstance(item, type) and item not in listed
    }
    assert missing == ON_THE_HOST


def test_the_check_sees_each_fault():
    assert faults(jnp.matmul, POSE, POSE)
    with jax.enable_x64() if hasattr(jax, "enable_x64") else jax.experimental.enable_x64():
        assert faults(lambda x: x.astype(jnp.float64), POSE)
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|multi-platform"):
        faults(lambda x: jax.pure_callback(np.sin, POSE, x), POSE)
