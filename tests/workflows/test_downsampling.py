import numpy as np

from jaxlidar.workflows.downsampling import downsampled


def test_voxel_means_agree_with_a_plain_loop(rng):
    points, voxels = rng.normal(0, 1, (300, 3)) + np.array([4e5, -6e6, 0]), {}
    for point in points:
        voxels.setdefault(tuple(point // 0.5), []).append(point)
    expected = [np.mean(voxels[key], axis=0) for key in sorted(voxels)]
    np.testing.assert_allclose(downsampled(points, 0.5), expected, rtol=0, atol=1e-6)
    assert downsampled(points[:0], 0.5).shape == (0, 3)
