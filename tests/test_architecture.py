import ast
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from helpers import towel

import jaxsar

SOURCE = Path(jaxsar.__file__).parent
LAYERS = [
    "cloth",
    "filters",
    "optics",
    "tracking",
    "fitting",
    "layout",
    "io",
    "vision",
    "live",
    "render",
    "experiments",
    "cli",
]


def loaded_by(code):
    program = f"import sys; {code}; print(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    )


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_one_way(package):
    forbidden = set(LAYERS[LAYERS.index(package) + 1 :]) | ({"cloth"} if package == "filters" else set())
    for path in (SOURCE / package).rglob("*.py"):
        modules = [
            node.module for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        assert not forbidden & {module.split(".")[1] for module in modules if module.startswith("jaxsar.")}, path


def test_the_core_loads_no_plotting_and_changes_no_setting():
    code = "import jax; old = dict(jax.config.values); "
    code += "from jaxsar import Camera, ClothTracker, Surface, find_layout, fit, load_model, read_take; "
    code += "assert old.items() <= jax.config.values.items()"
    assert not {"matplotlib", "cv2", "moderngl", "dynamax"} & loaded_by(code)


def test_help_needs_no_jax():
    assert "jax" not in loaded_by("import jaxsar.cli.main")


def test_a_step_lowers_for_cuda_with_no_host_callback():
    tracker = jaxsar.ClothTracker(towel(3, 2))
    frame = jaxsar.Frame(tracker.cloth.rest_positions, 0.01)
    step = jax.jit(lambda state: tracker.step(state, frame)).trace(tracker.init())
    program = step.lower(lowering_platforms=("cuda",)).as_text()
    assert "lapack" not in program
    assert "callback" not in program
