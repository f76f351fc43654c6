"""Packaging for jaxlidar; tool settings are in pyproject.toml."""

import re
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent
(VERSION,) = re.findall(r'__version__ = "(.+)"', (HERE / "jaxlidar/version.py").read_text("utf-8"))

PEERS = ["kiss-icp>=1.3", "open3d>=0.19", "small_gicp>=1.0"]
READERS = {
    "ros": ["lz4", "mcap>=1.2", "rosbags>=0.9.23", "zstandard"],
    "velodyne": ["velodyne-decoder>=3.1"],
    "ouster": ["ouster-sdk>=1.0.1"],
    "e57": ["pye57>=0.4.19"],
}
ALL = [name for names in READERS.values() for name in names]
DEV = [
    "gtsam>=4.3",
    "hypothesis",
    "import-linter",
    "ipykernel",
    "mypy",
    "nbclient",
    "pypcd4",
    "pytest",
    "pytest-xdist>=3.8",
    "ruff",
    "scikit-image",
    "selenium",
    "trimesh",
]

setup(
    name="jaxlidar",
    version=VERSION,
    description="Sharper, better-placed maps from the LiDAR you already own, in JAX.",
    long_description=(HERE / "README.md").read_text("utf-8"),
    long_description_content_type="text/markdown",
    license="Apache-2.0",
    python_requires=">=3.11",
    packages=find_packages(include=["jaxlidar", "jaxlidar.*"]),
    package_data={"jaxlidar": ["py.typed"], "jaxlidar.report.templates": ["*.html", "*.js"]},
    install_requires=[
        "absl-py>=1.4",
        "chex>=0.1.90",
        "jax>=0.7.2",
        "jaxtyping>=0.3",
        "jinja2>=3.1",
        "laspy[lazrs]>=2.5",
        "matplotlib>=3.8",
        "ml_dtypes!=0.7.0",  # JAX needs it, and that version takes half a second to import
        "numpy>=2.0",
        "optax>=0.2.5",
        "pyproj>=3.6",
        "python-neo-lzf>=0.3.5",
        "scipy>=1.13",
        "threadpoolctl>=3.5",
        "tqdm>=4.60",
    ],
    # The command lines of kiss-slam and ouster-sdk want different versions of click. The Makefile
    # therefore adds kiss-slam to `dev` without its dependencies.
    extras_require={
        **READERS,
        "all": ALL,
        "bench": [*PEERS, "kiss-slam"],
        "dev": DEV + ALL + PEERS,
    },
    entry_points={"console_scripts": ["jaxlidar = jaxlidar.cli.main:main"]},
)
