import ast
import graphlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsar

SOURCE = Path(jaxsar.__file__).parent
LAYERS = [
    *("core", "cloth", "filters", "optics", "takes", "tracking", "fitting", "io", "vision", "objects", "streams"),
    *("render", "show", "experiments", "cli"),
]
# These serve other jobs too, and know no cloth.
WITHOUT_CLOTH = {"filters", "optics", "takes", "objects"}


def loaded_by(code):
    program = f"import sys; {code}; print(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    )


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_one_way(package):
    forbidden = set(LAYERS[LAYERS.index(package) + 1 :]) | (
        {"cloth", "tracking"} if package in WITHOUT_CLOTH else set()
    )
    for path in (SOURCE / package).rglob("*.py"):
        modules = [
            node.module for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        assert not forbidden & {module.split(".")[1] for module in modules if module.startswith("jaxsar.")}, path


def test_no_modules_import_each_other():
    """A `Force` is given the `Cloth` that holds it, and names that type in its signature."""
    imports = {}
    for path in SOURCE.rglob("*.py"):
        name = ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts)
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        imports[name] = {node.module for node in nodes if isinstance(node, ast.ImportFrom)} - {name}
    imports["jaxsar.cloth.forces"].remove("jaxsar.cloth.model")
    assert set(imports) <= set(graphlib.TopologicalSorter(imports).static_order())


def test_the_core_loads_no_plotting_and_changes_no_setting():
    code = "import jax; old = dict(jax.config.values); "
    code += "from jaxsar import Camera, ClothTracker, Surface, find_layout, fit, load_model, read_take; "
    code += "assert old.items() <= jax.config.values.items()"
    assert not {"matplotlib", "cv2", "moderngl", "dynamax"} & loaded_by(code)


def test_help_needs_no_jax():
    assert "jax" not in loaded_by("import jaxsar.cli.main")


def test_every_package_has_a_layer_and_a_place_in_the_manual():
    assert {path.parent.name for path in SOURCE.glob("*/__init__.py")} == set(LAYERS)
    manual = (SOURCE.parent / "docs" / "architecture.md").read_text("utf-8")
    assert re.findall(r"(?m)^\| `(\w+)/` \|", manual) == LAYERS


def test_every_public_name_loads():
    assert all(getattr(jaxsar, name).__name__ == name for name in jaxsar.__all__)


def test_a_later_command_finds_its_compiled_code_though_the_cache_was_damaged(tmp_path):
    (tmp_path / "tiny.toml").write_text("[shape]\nrows = 2\ncolumns = 2\n[run]\nduration = 0.1")
    settings = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    settings |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"  # however fast the machine compiles
    line = [sys.executable, "-m", "jaxsar", "simulate", tmp_path / "tiny.toml", "--out", tmp_path / "take.csv"]
    subprocess.run(line, env=settings, capture_output=True, check=True)
    for entry in tmp_path.rglob("jit__simulate-*-cache"):
        entry.write_bytes(entry.read_bytes()[:100])
    entry.with_name("killed-cache").touch()
    runs = [subprocess.run(line, env=settings, capture_output=True, text=True, check=True).stderr for _ in range(3)]
    assert "Warning:" not in "".join(runs)
    assert "cache hit for 'jit__simulate'" in runs[-1]


def test_no_stage_imports_the_tracker_back():
    users = {
        path.stem
        for path in (SOURCE / "tracking").rglob("*.py")
        if "layout" not in path.parts and "tracking.tracker " in path.read_text("utf-8")
    }
    assert users == {"parameter_adaptation", "playback"}
