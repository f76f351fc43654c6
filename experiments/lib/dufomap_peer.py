"""DUFOMap as a script for the Python that has it.

Usage: IN.npz OUT.npz VOXEL_SIZE.
The input has each scan's returns, `poses`, and the `map` that is to be labelled.
The output has its labels without DUFOMap's clustering, and with it.
"""

import sys

import numpy as np
from dufomap import dufomap

_SENSOR_ERROR, _POSE_ERROR = 0.2, 1  # d_s in metres, and d_p in voxels


def main(source: str, out: str, voxel_size: str) -> None:
    with np.load(source) as given:
        scans = [given[f"arr_{index}"] for index in range(len(given["poses"]))]
        poses, points = given["poses"], given["map"]
    mapper = dufomap(float(voxel_size), _SENSOR_ERROR, _POSE_ERROR)
    for scan, pose in zip(scans, poses, strict=True):
        mapper.run(scan, pose, cloud_transform=True)
    labels = []
    for clusters in (False, True):
        mapper.oncePropagateCluster(if_propagate=True, if_cluster=clusters)
        labels.append(mapper.segment(points, np.eye(4), cloud_transform=False))
    np.savez(out, is_moving=np.array(labels, bool))


if __name__ == "__main__":
    main(*sys.argv[1:])
