"""Fit a flapping sheet by Adam with each remedy for chaos, and time the compiling of small gradients.

.venv/bin/python benchmarks/gradients.py [flapping] [compiling]
"""

import itertools
import sys
import time
from pathlib import Path

import jax
import numpy as np
from speed import main

import jaxsar

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))


def flapping(_rounds: int) -> None:
    import flapping as sheet

    print("The worst of four starts that are twice off: percent by which the density and the stretch end off")
    recorded = sheet.recording(seed=1)
    cases = [(sheet.every_node, "none"), (sheet.every_node, "memory")]
    for distance, remedy in cases + [(each, "guide") for each in (sheet.every_node, sheet.some_markers, sheet.chamfer)]:
        ends = [sheet.errors(start, recorded, distance, remedy) for start in itertools.product((0.5, 2), repeat=2)]
        print(f"{distance.__name__:14}{remedy:8}{100 * np.abs(ends).max(axis=0).round(3)}", flush=True)


def compiling(_rounds: int) -> None:
    print("Seconds to trace and to compile a user's jit of the gradient of a Textile with 9 x 9 nodes")
    rest = jaxsar.hanging_grid(*[np.linspace(0, 0.4, 9)] * 2, up="z")
    for name, obstacles in (("in air", []), ("on a ball", [jaxsar.Sphere([0.2, -0.15, -0.2], 0.1)])):

        def height(stretch: float, obstacles: list = obstacles) -> jax.Array:
            cloth = jaxsar.Cloth.grid(
                rest,
                (9, 9),
                pinned=[0, 8],
                material=jaxsar.Textile(0.2, stretch),
                obstacles=obstacles,
                self_collision=False,
            )
            return jaxsar.simulate(cloth, 50, 0.02).positions[-1, :, 1].mean()

        began = time.perf_counter()
        program, traced = jax.jit(jax.grad(height)).lower(100.0), time.perf_counter()
        program.compile()
        print(f"{name:12}{traced - began:6.1f}{time.perf_counter() - traced:6.1f}", flush=True)


if __name__ == "__main__":
    main(__doc__, flapping, compiling)
