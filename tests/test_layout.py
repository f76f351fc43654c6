"""What import-linter cannot see."""

import ast
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxlidar"
LOADED_BY_NAME = (
    "jaxlidar",
    "jaxlidar.cli",
    "jaxlidar.io.formats",
    "jaxlidar.io.gnss",
    "jaxlidar.io.imu",
    "jaxlidar.io.recordings",
)


def test_every_module_is_imported_by_another():
    files = {
        file: ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
        for file in PACKAGE.rglob("*.py")
    }
    named = set()
    for node in (node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))):
        if isinstance(node, ast.ImportFrom):
            named |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):  # loaded by name
            endings = node.value, node.value.partition(".")[0]
            named |= {f"{package}.{end}" for package in LOADED_BY_NAME for end in endings} | {
                node.value
            }
    assert not [name for file, name in files.items() if file.stem[0] != "_" and name not in named]


def test_importing_the_library_changes_no_setting_of_jax():
    script = """if True:
        import importlib, pkgutil, jax
        before = dict(jax.config.values)
        import jaxlidar
        for package in pkgutil.iter_modules(jaxlidar.__path__, "jaxlidar."):
            if package.ispkg:
                importlib.import_module(package.name)
        print({key for key, value in before.items() if jax.config.values[key] != value})"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
