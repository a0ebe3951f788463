"""Track, forecast and light the skirt of the independent script dancer.py, which jaxsar's own simulator moves.

    .venv/bin/python benchmarks/garment.py DATA TOOLS OUT

DATA holds dancer/rumba.npz. The simulation in OUT is used again. The tracker has only the take's first frame to go by.
"""

import argparse
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

import jaxsar
from jaxsar.core.backend import prepare_for_frames
from jaxsar.experiments.configs.scenario import Scenario
from jaxsar.fitting.garment_placement import spread_markers
from jaxsar.io.config import load_config
from jaxsar.render.stage.comparison import Comparison, TrueCloth
from jaxsar.render.stage.stage import facing_projector
from jaxsar.takes.scores import Score, baseline_distances, coverage, distances, targets

MARKERS, RATE, NOISE, SETTLED = 60, 100, 5e-4, 100


def simulated(data: Path, out: Path) -> tuple[jaxsar.WeldedMesh, jaxsar.Take]:
    from dancer import write_scene

    if not (out / "take.csv").exists():
        write_scene(data / "dancer" / "rumba.npz", out)
        scene = load_config(out / "skirt.toml", Scenario)
        scene = scene.model_copy(update={"run": scene.run.model_copy(update={"rate": RATE})})
        jaxsar.write_take(out / "take.csv", scene.simulate()[1])
    return jaxsar.read_mesh(out / "skirt.obj"), jaxsar.read_take(out / "take.csv")


def scattered(mesh: jaxsar.WeldedMesh, seed: int) -> list[int]:
    """Each goes on the emptiest of a few random nodes, as a person would stick them."""
    random, nodes = np.random.default_rng(seed), []
    while len(nodes) < MARKERS:
        tries = random.integers(len(mesh.positions), size=12)
        nodes.append(tries[cdist(mesh.positions[tries], mesh.positions[nodes]).min(axis=1, initial=9).argmax()])
    return nodes


def rms(offsets: np.ndarray) -> str:
    return f"{1e3 * np.sqrt(np.nanmean(np.square(offsets).sum(axis=-1))):.1f} mm"


def score(mesh: jaxsar.WeldedMesh, truth: jaxsar.Take, nodes: list[int], hiding: str = "") -> None:
    exact = replace(truth.select(nodes), names=())
    take = replace(exact, positions=exact.positions + np.random.default_rng(0).normal(0, NOISE, exact.positions.shape))
    tracker = jaxsar.ClothTracker(jaxsar.find_layout(take[:1], garment=mesh).cloth())
    # The third that is farthest from cameras in front, or from cameras that go round once in the dance.
    turns = 2 * np.pi * take.times / take.times[-1] * (hiding == "in turn")
    nearness = np.einsum("fmx,fx->fm", exact.positions, np.c_[np.sin(turns), 0 * turns, np.cos(turns)])
    hidden = (nearness.argsort().argsort() < MARKERS // 3) & (take.times[:, None] > 0) & bool(hiding)
    take.positions[hidden] = np.nan

    forecast, wanted = tracker.run(take, uncertainty=True), targets(exact, tracker.horizon, SETTLED)
    misses, shown = forecast.positions - wanted, [np.where(hidden[..., None], np.nan, wanted)]
    rivals = baseline_distances([take], shown, tracker.horizon)
    best = min(Score.of(found).rms for name, found in rivals.items() if "ridge" not in name)
    ratio = Score.of(distances([forecast.positions], shown)).rms / best
    covered = coverage(forecast.positions, forecast.covariance, wanted)
    print(f"  markers in view {rms(misses[~hidden])}, ratio {ratio:.3f}, covered {covered:.2f}", end="")
    print(f"; hidden {rms(misses[hidden])}" if hiding else "")

    surface, frames = jaxsar.Surface.of(tracker.cloth), np.arange(SETTLED, len(take) - 10, 5)
    at_nodes = surface._topology.nodes
    shapes, later = surface(forecast.positions[frames]), truth.at(forecast.times[frames])[:, at_nodes]
    spline = RBFInterpolator(mesh.positions[nodes], np.eye(MARKERS))(mesh.positions[at_nodes])
    ends, drawn = surface.triangles[:, :2].T, mesh.positions[at_nodes]
    for name, each in (("surface", shapes), ("a thin-plate spline", spline @ forecast.positions[frames])):
        strains = np.linalg.norm(np.subtract(*each.swapaxes(0, 1)[ends]), axis=-1).T
        strains = strains / np.linalg.norm(np.subtract(*drawn[ends]), axis=-1) - 1
        print(f"  {name} {rms(each - later)}, mean strain {100 * np.abs(strains).mean():.1f} %")

    cloth = TrueCloth(truth.times[::5], truth.positions[::5, at_nodes])
    projector = facing_projector(cloth.sheets, "y")
    slips = Comparison(tracker, jaxsar.Playback(tracker, take), surface, cloth, projector).slips()
    _, late, ours = slips.values()
    print(f"  slip {1e3 * ours.metres:.1f} mm against {1e3 * late.metres:.1f} late", end="")
    print(f", ratio {ours.metres / late.metres:.2f}; in pixels {ours.pixels / late.pixels:.2f}", flush=True)

    state, seconds = tracker.init(), []
    for frame in take:
        began = time.perf_counter()
        state, step = tracker.step(state, frame)
        surface(np.asarray(step.positions))
        seconds.append(time.perf_counter() - began)
    print(
        "  a frame with its surface takes {:.1f} ms, or {:.1f} at the 99th percentile".format(
            *1e3 * np.percentile(seconds[10:], [50, 99])
        )
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("data", "tools", "out"):
        parser.add_argument(name, type=Path)
    given = parser.parse_args()
    sys.path.insert(0, str(given.tools))
    prepare_for_frames(cloths=1)
    mesh, truth = simulated(given.data, given.out)
    placed = spread_markers(mesh, MARKERS, np.array([0, 1.0, 0])).tolist()
    for title, *case in (
        ("placed by jaxsar", placed),
        *((f"scattered, seed {seed}", scattered(mesh, seed)) for seed in (0, 1)),
        ("scattered, with the far third hidden", scattered(mesh, 0), "far"),
        ("scattered, with a third hidden in turn", scattered(mesh, 0), "in turn"),
    ):
        print(title)
        score(mesh, truth, *case)
