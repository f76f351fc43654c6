"""Surface normals as pure JAX functions.

`baseline` and `labeled` follow Bogoslavskyi, Zampogiannis and Phan, "Fast and Robust Normal
Estimation for Sparse LiDAR Scans".
"""

from jaxlidar.normals.adaptive import adaptive_normals
from jaxlidar.normals.cross_product import baseline_normals, labeled_normals
from jaxlidar.normals.labels import label_components, label_points
from jaxlidar.normals.lattice import Normals
from jaxlidar.normals.pca import nearest_neighbours, pca_normals, surface_variation, voxel_normals

__all__ = [
    "Normals",
    "adaptive_normals",
    "baseline_normals",
    "label_components",
    "label_points",
    "labeled_normals",
    "nearest_neighbours",
    "pca_normals",
    "surface_variation",
    "voxel_normals",
]

GRID_METHODS = {
    "adaptive": adaptive_normals,
    "labeled": labeled_normals,
    "baseline": baseline_normals,
}
