"""Check that nothing crosses, and time contact beside its peers.

    .venv/bin/python benchmarks/contact.py DATA TOOLS [pile] [drops] [dancer]

TOOLS holds crossings.py and dancer.py. The part `pile` needs the benchmarks extra. Run nothing else meanwhile.
"""

import argparse
import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from speed import race

import jaxsar

GRAVITY = [jaxsar.Gravity.with_up("y")]
MOST_STRAIN = 0.02


def crossed_frames(mesh: jaxsar.Mesh, frames: np.ndarray) -> int:
    from crossings import piercings

    return sum(piercings(frame, mesh.edges, frame, mesh.triangles, True) > 0 for frame in np.asarray(frames, float))


def pile(_data: Path) -> None:
    """Each peer takes its fastest settings that keep the strain under 2 %, and that let the sheet fall on the floor."""
    from contact_peers import FRICTION, flex, vbd

    u, v = np.meshgrid(np.linspace(-0.25, 0.25, 25), np.linspace(0, 0.5, 25))
    points = np.stack([u, 0.02 + v, 0.03 * v + 0.004 * np.sin(14 * v + 5 * u)], axis=-1).reshape(-1, 3)
    mesh = jaxsar.Mesh.grid(25, 25)

    def strain(frames: np.ndarray) -> float:
        rest, lengths = (np.linalg.norm(np.diff(x[..., mesh.edges, :], axis=-2), axis=-1) for x in (points, frames))
        return float(np.maximum(lengths / rest - 1, 0).mean(axis=1).max())

    def ours(stretch: float) -> Callable[[], np.ndarray]:
        around = {"obstacles": [jaxsar.Plane(friction=FRICTION)], "forces": GRAVITY}
        cloth = jaxsar.Cloth.grid(points, (25, 25), material=jaxsar.Textile(0.2, stretch, 1e-5), **around)
        return lambda: np.asarray(jaxsar.simulate(cloth, 50, 0.02).positions)

    peers = {
        "Newton's VBD": (vbd, [(2, 2), (2, 5), (4, 2), (6, 2), (10, 1), (10, 2), (20, 1)]),
        "MuJoCo's flex": (flex, [(steps, pruning) for steps in (2, 3, 4, 8) for pruning in ("sap", "bvh")]),
    }
    runners = {"jaxsar, 300 N/m": ours(300)}
    for name, (build, settings) in peers.items():
        tried = []
        for setting in settings:
            run, began = build(points, mesh.triangles, *setting), time.perf_counter()
            frames, seconds = run(), time.perf_counter() - began
            if strain(frames) < MOST_STRAIN and -0.003 < frames[-1, :, 1].min() < frames[-1, :, 1].max() < 0.15:
                tried.append((seconds, setting, run, strain(frames), crossed_frames(mesh, frames)))
        for candidates in (tried, [each for each in tried if not each[4]]):
            if candidates:
                _, setting, run, allowed, _ = min(candidates, key=lambda each: each[0])
                stretch = next(each for each in 5 * 1.25 ** np.arange(40) if strain(ours(each)()) <= allowed)
                runners |= {f"{name} {setting}": run, f"jaxsar, {stretch:.0f} N/m": ours(stretch)}
    print(f"{'A second of a pile of 25 x 25 nodes':36}{'ms':>8}{'strain %':>10}{'frames that cross':>19}")
    seconds, paths = race(runners, 3)
    for name, frames in paths.items():
        print(f"{name:36}{1e3 * seconds[name]:8.0f}{100 * strain(frames):10.2f}{crossed_frames(mesh, frames):19}")


def drops(_data: Path) -> None:
    """Any fabric falls at any angle onto a floor, a bar and a box."""
    failed = crossed = 0
    for seed in range(100):
        random, (u, v) = np.random.default_rng(seed), np.meshgrid(*[np.linspace(-0.25, 0.25, 17)] * 2)
        points = np.stack([u, v, 0.02 * np.sin(random.uniform(5, 15) * v + random.uniform(0, 10) * u)], axis=-1)
        points = points.reshape(-1, 3) @ Rotation.random(random_state=seed).as_matrix()
        points[:, 1] += random.uniform(0.2, 1.0) - points[:, 1].min()
        obstacles = [
            jaxsar.Plane(friction=random.uniform()),
            jaxsar.Capsule([0, 0.08, 0], random.normal(0, [0.2, 0.02, 0.2]), random.uniform(0.0005, 0.02)),
            jaxsar.Box([0.1, 0.05, 0.1], random.uniform(0.001, 0.1, 3), rotation=random.normal(size=3)),
        ]
        fabric = jaxsar.Textile(random.uniform(0.08, 0.4), *10 ** random.uniform([1.3, -6.5], [3.3, -4]))
        layers = jaxsar.SelfCollision(*random.uniform([0.001, 0], [0.005, 0.8]))
        around = {"obstacles": obstacles, "forces": GRAVITY, "self_collision": layers}
        path = jaxsar.simulate(cloth := jaxsar.Cloth.grid(points, (17, 17), material=fabric, **around), 50, 0.02)
        failed, crossed = failed + int((~path.ok).sum()), crossed + crossed_frames(cloth.mesh, path.positions)
    print(f"Of the 5,000 frames of 100 random drops, {failed} are not ok and {crossed} cross")


def dancer(data: Path) -> None:
    """Whole commands, with reading and compiling."""
    from crossings import score
    from dancer import write_scene

    for around, speed in ((80, 1), (80, 3), (160, 1)):
        with tempfile.TemporaryDirectory() as name:
            write_scene(data / "dancer" / "rumba.npz", folder := Path(name), around)
            text = (config := folder / "skirt.toml").read_text()
            config.write_text(text.replace("rate = 25", f"rate = {25 * speed}").replace("4.8", f"{4.8 / speed:g}"))
            run = functools.partial(subprocess.run, check=True, capture_output=True)
            began = time.perf_counter()
            run([sys.executable, "-m", "jaxsar", "simulate", config, "--out", take := folder / "take.csv"])
            seconds, lowest = time.perf_counter() - began, jaxsar.read_take(take).positions[:, :around, 1].mean(1).min()
            found = score(folder / "skirt.obj", take, folder / "body", 25 * speed)
            print(
                f"{around} around, {speed} times as fast: {seconds:.0f} s, waist over {lowest:.2f} m, {found}",
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pile, drops, dancer)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("tools")
    parser.add_argument("parts", nargs="*", metavar="PART")
    given = parser.parse_args()
    sys.path.insert(0, given.tools)
    for part in given.parts or parts:
        parts[part](given.data)
