"""Spread a sweep's runs over all devices, in blocks that are saved as they finish.

A block is the same runs in the same places whatever the devices, and every device runs the same program on one block.
That is why the results do not depend on how many there are.
"""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import assert_equal, broadcast_one_to_all, process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsar.cloth.contact.start import untangle
from jaxsar.core.backend import compiler_options
from jaxsar.core.errors import InputError, naming
from jaxsar.core.origins import ZERO
from jaxsar.experiments.configs.material import INTEGRATORS
from jaxsar.experiments.configs.sweep import OBSTACLE_SHIFTS, SweepConfig
from jaxsar.experiments.sweeps.folder import SweepFolder, continued
from jaxsar.experiments.sweeps.trial import Scores, Trial
from jaxsar.io.config import load_config
from jaxsar.io.files import PathLike
from jaxsar.tracking.tracker import TRACKER_FILTERS

Columns = dict[str, np.ndarray]
_BY_BLOCK = PartitionSpec("blocks")


def run_sweep(config: PathLike, out: PathLike, progress: Callable[[int, int], object] | None = None) -> Columns:
    """Run the simulated tracking experiments of a sweep config on all devices, and save their results.

    Runs that the folder holds already are not repeated, so a sweep that was stopped carries on. After
    `jax.distributed.initialize`, every process calls this, and the first alone reads and writes the folder.

    Args:
        config: The sweep's TOML file.
        out: The folder for the results, which ends up with the whole table as `results.csv`.
        progress: A function that is called with the number of finished runs and the number of all runs.

    Returns:
        The whole table, as an array of the shape `(runs,)` for each column's name. It holds each run's settings, its
            "status", and its scores, such as the forecast's error "rms_mm".
    """
    settings = continued(load_config(config, SweepConfig), Path(out))
    with naming(config), contextlib.ExitStack() as stack:
        # A sweep that was begun is finished as it is.
        if not Path(out, "resolved.toml").exists():
            settings.check(Path(config).parent)
        return _run(stack, settings, Path(out), Path(config).parent, progress)


def _run(
    stack: contextlib.ExitStack,
    config: SweepConfig,
    out: Path,
    folder: Path,
    progress: Callable[[int, int], object] | None,
) -> Columns:
    tracker, cloth = config.base_tracker(folder).at(ZERO), replace(config.cloth(), origin=ZERO)
    runs = config.runs(
        next(name for name, kind in TRACKER_FILTERS.items() if isinstance(tracker.filter, kind)), tracker.horizon
    )
    moved = any(getattr(config.vary, name) for name in ("margin", *OBSTACLE_SHIFTS))
    start = config.start(cloth) if moved else untangle(cloth, config.start(cloth))
    scene = cloth, start, INTEGRATORS[config.run.integrator]()
    markers, frames = (
        tuple(config.marker_nodes() or range(cloth.mesh.node_count)),
        int(config.run.duration * runs["rate"].max()) + 1,
    )
    tracker = tracker.reaching(float(runs["horizon"].max()))
    store = SweepFolder(out, config, folder, len(runs["seed"]), active=jax.process_index() == 0)
    stack.callback(store.close)
    scores, done = _agreed(store)
    if progress:
        progress(int(done.sum()), len(done))
    for name in dict.fromkeys(runs["filter"].tolist()):
        if not done[members := np.flatnonzero(runs["filter"] == name)].all():
            trial = Trial(
                *scene,
                config.with_filter(tracker, name),
                markers,
                config.run.duration,
                config.run.rate,
                config.run.steps_a_frame,
                frames,
            )
            program = _Program.within(trial, runs, min(config.sweep.batch, len(members)), 1e6 * config.sweep.memory_mb)
            blocks = [members[start : start + program.width] for start in range(0, len(members), program.width)]
            waiting = [block for block in blocks if not done[block].all()]
            for start in range(0, len(waiting), jax.device_count()):
                chosen, began = waiting[start : start + jax.device_count()], time.perf_counter()
                for block, found in zip(chosen, program(runs, chosen), strict=False):
                    scores[block], done[block] = found[: len(block)], True
                    store.save(block, scores[block], time.perf_counter() - began)
                if progress:
                    progress(int(done.sum()), len(done))
    table = _table(runs, scores)
    store.finish(table)
    return table


def _agreed(store: SweepFolder) -> tuple[np.ndarray, np.ndarray]:
    """What is done already. If the first process refuses the folder, all stop."""
    refusal, found = None, store.blank()
    try:
        found = store.open()
    except InputError as error:
        refusal = error
    if jax.process_count() > 1:
        try:
            assert_equal(store.digest)
        except AssertionError:
            raise InputError("the processes were given different configs; give them all the same one") from None
        if broadcast_one_to_all(np.int32(refusal is not None)):
            raise refusal or InputError("the first process refused the folder; see its message")
        found = tuple(np.array(part) for part in broadcast_one_to_all(found))
    if refusal:
        raise refusal
    return found[0], found[1].astype(bool)


class _Program:
    """A trial, vmapped over a block and sharded over all devices."""

    def __init__(self, trial: Trial, runs: Columns, width: int) -> None:
        mesh = Mesh(np.array(jax.devices()), ("blocks",))
        arrays, rest = eqx.partition(trial, eqx.is_array)
        self.width, self._sharding, self._arrays = width, NamedSharding(mesh, _BY_BLOCK), jax.device_get(arrays)

        def block(arrays: Any, settings: Any) -> jax.Array:
            return jax.vmap(eqx.combine(arrays, rest))(settings)

        sharded = jax.shard_map(
            block, mesh=mesh, in_specs=(PartitionSpec(), _BY_BLOCK), out_specs=_BY_BLOCK, check_vma=False
        )
        self._compiled = (
            jax.jit(sharded).lower(self._arrays, self._settings(runs, [np.zeros(1, int)])).compile(compiler_options())
        )

    @classmethod
    def within(cls, trial: Trial, runs: Columns, width: int, budget: float) -> "_Program":
        """As wide as the budget, in bytes for each device, allows by the compiler's own account."""
        recorded = (
            8 * 3 * (trial.duration * trial.rate * trial.truth.mesh.node_count + 4 * trial.frames * len(trial.markers))
        )
        needed, width = recorded, min(width, int(budget / recorded))
        while width >= 1:
            program = cls(trial, runs, width)
            total = getattr(program._compiled.memory_analysis(), "temp_size_in_bytes", 0)
            if total <= budget:
                return program
            # A power of two, so that small differences in the account do not change the blocks.
            needed = total / width
            width = 2 ** math.floor(math.log2(budget / needed)) if budget >= needed else 0
        raise InputError(f"one run needs {needed / 1e6:.3g} MB or more; raise sweep.memory_mb, or shorten the runs")

    def __call__(self, runs: Columns, blocks: list[np.ndarray]) -> np.ndarray:
        found = self._compiled(self._arrays, self._settings(runs, blocks))
        return np.asarray(process_allgather(found, tiled=True) if jax.process_count() > 1 else found).reshape(
            -1, self.width, len(Scores._fields)
        )

    def _settings(self, runs: Columns, blocks: list[np.ndarray]) -> dict[str, jax.Array]:
        """Short blocks, and devices without one, are filled up with copies."""
        rows = np.concatenate(
            [np.resize(blocks[device % len(blocks)], self.width) for device in range(jax.device_count())]
        )

        def placed(values: np.ndarray) -> jax.Array:
            values = values[rows].astype(np.int32 if values.dtype.kind == "i" else jnp.result_type(float))
            return jax.make_array_from_callback(values.shape, self._sharding, lambda index: values[index])

        return {name: placed(values) for name, values in runs.items() if name != "filter"}


def _table(runs: Columns, scores: np.ndarray) -> Columns:
    found = dict(zip(Scores._fields, scores.T, strict=True))
    simulated = found.pop("simulated") > 0
    tracked = (found["restarts"] == 0) & np.isfinite(found["rms_mm"])
    status = np.select([~simulated, ~tracked], ["simulation diverged", "tracker diverged"], "ok")
    return {"run": np.arange(len(scores)), **runs, "status": status} | {
        name: np.where(simulated, values, np.nan) for name, values in found.items()
    }
