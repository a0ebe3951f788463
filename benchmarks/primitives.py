"""Time the simulator's gradient with jaxsar's own primitives, and with what Equinox and JAX offer in their place.

    .venv/bin/python benchmarks/primitives.py

A primitive is worth its upkeep only while every alternative that is as general takes at least 1.5 times as long.
"""

import contextlib
import time
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import equinox.internal as eqxi
import jax
import numpy as np

import jaxsar
from jaxsar.cloth.integrators import verlet
from jaxsar.cloth.meshes.stencil import Shifted
from jaxsar.compilation import compiler_options
from jaxsar.core.backend import barrier, fan_out
from jaxsar.core.loops import MAX_REPEATS, repeat


def equinox_loop(**options: Any) -> Callable[..., Any]:
    def loop(step: Callable[[Any], Any], state: Any, count: Any) -> Any:
        if isinstance(count, int):
            return repeat(step, state, count)
        turn = lambda at: (at[0] + 1, step(at[1]))  # noqa: E731
        return eqxi.while_loop(lambda at: at[0] < count, turn, (0, state), max_steps=MAX_REPEATS, **options)[1]

    return loop


def corners(stencil: Shifted, values: jax.Array) -> list[jax.Array]:
    return stencil._spread(barrier, values)


def onto_nodes(stencil: Shifted, values: list[jax.Array]) -> jax.Array:
    return fan_out(stencil._collect(barrier, *jax.numpy.broadcast_arrays(*values))[0])


VARIANTS = {
    "jaxsar": contextlib.nullcontext(),
    "Equinox's checkpointed loop": patch.object(verlet, "repeat", equinox_loop(kind="checkpointed", checkpoints=24)),
    "Equinox's bounded loop, of JAX's scans": patch.object(verlet, "repeat", equinox_loop(kind="bounded", base=8)),
    "JAX's transposes of the stencils": patch.multiple(Shifted, corners=corners, onto_nodes=onto_nodes),
}


def seconds(cloth: jaxsar.Cloth) -> float:
    jax.clear_caches()
    gradient = jax.grad(lambda cloth: jaxsar.simulate(cloth, 10).positions[-1].sum())
    compiled, times = jax.jit(gradient).lower(cloth).compile(compiler_options()), []
    for _ in range(10):
        began = time.perf_counter()
        jax.block_until_ready(compiled(cloth))
        times.append(time.perf_counter() - began)
    return min(times)


def main() -> None:
    for side, material in ((21, None), (21, jaxsar.Textile()), (64, None), (64, jaxsar.Textile())):
        points, own = 0.02 * np.array([(column, 0, row) for row in range(side) for column in range(side)]), None
        cloth = jaxsar.Cloth.grid(points, (side, side), pinned=range(side), material=material)
        for name, variant in VARIANTS.items():
            with variant:
                taken = seconds(cloth)
            own = own or taken
            made_of = "Textile" if material else "springs"
            print(f"{side} {made_of:9}{name:42}{1e3 * taken:8.0f} ms{taken / own:6.1f} times", flush=True)


if __name__ == "__main__":
    main()
