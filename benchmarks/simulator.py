"""Time the simulator beside an earlier release and beside MuJoCo's flex and Newton, in one run.

    .venv/bin/python benchmarks/simulator.py [release] [falling] [draping] [newton] [gradient] [growth] [stiff]
        [--rounds N]

The part `release` needs JAXSAR_RELEASE to name a clone at that release. The others need the benchmarks extra. Run
nothing else meanwhile.
"""

import functools
import itertools
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from speed import main, race, thesis_sheet

import jaxsar
from jaxsar import compilation
from jaxsar.core.backend import long_running_jit

SIDES = (21, 64)
Run = Callable[[], np.ndarray]
BALL, FRICTION = 0.3, 0.3


def falling_sheet(side: int) -> tuple[jaxsar.Cloth, jaxsar.ClothState]:
    """The same 1.5 m of springs at any resolution, held by one edge and let go from the horizontal."""
    material = {"stiffness": 300.0, "damping": 0.08, "transverse_damping": 0.08, "node_mass": 0.025 * (21 / side) ** 2}
    cloth = thesis_sheet(side, side, 1.5, 1.5, **material)
    return cloth, cloth.at_rest()._replace(positions=cloth.rest_positions[:, np.array([0, 2, 1])])


def serve() -> None:
    """In a process that imports jaxsar from the release."""
    sheets = functools.cache(falling_sheet)
    for line in sys.stdin:
        cloth, start = sheets(int(line))
        pickle.dump(np.asarray(jaxsar.simulate(cloth, 100, start=start).positions[-1]), sys.stdout.buffer)
        sys.stdout.buffer.flush()


def release(rounds: int) -> None:
    if "JAXSAR_RELEASE" not in os.environ:
        return print("Set JAXSAR_RELEASE to a clone at the release, to compare with that.")
    print("A second of a falling cloth by simulate with its defaults, in ms. Distances are at its end, in mm RMS.")
    print(f"{'side':>5}{'release':>9}{'today':>8}{'ratio':>7}{'apart':>8}   from ten times finer steps: release, today")
    path = os.pathsep.join(map(str, (Path(os.environ["JAXSAR_RELEASE"]).resolve(), Path(__file__).parent)))
    command, pipe = [sys.executable, "-P", "-c", "import simulator; simulator.serve()"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | {"PYTHONPATH": path}) as other:

        def earlier(side: int) -> np.ndarray:
            other.stdin.write(b"%d\n" % side)
            other.stdin.flush()
            return pickle.load(other.stdout)

        for side in SIDES:
            cloth, start = falling_sheet(side)
            today = functools.partial(jaxsar.simulate, cloth, 100, start=start)
            seconds, ends = race({"release": functools.partial(earlier, side), "today": today}, rounds)
            old, new = ends["release"], ends["today"].positions[-1]
            fine = today(integrator=jaxsar.Verlet(1e-4 * 21 / side)).positions[-1]
            apart = [
                1e3 * np.sqrt(((a - b) ** 2).sum(axis=1).mean()) for a, b in ((old, new), (old, fine), (new, fine))
            ]
            slow, fast = 1e3 * seconds["release"], 1e3 * seconds["today"]
            print(f"{side:5}{slow:9.1f}{fast:8.1f}{slow / fast:7.1f}{apart[0]:8.2f}   {apart[1]:.2f}, {apart[2]:.2f}")


def level_points(side: int) -> np.ndarray:
    """A square metre, a little above the ball."""
    return jaxsar.hanging_grid(*[np.linspace(-0.5, 0.5, side)] * 2, up="z") + np.array([0, BALL + 0.02, 0])


def fabric(side: int, stretch: float, draped: bool, **options: Any) -> jaxsar.Cloth:
    """Held by one edge, or dropped on a ball. Like the peer, it has no air and no self-collision."""
    held = {"obstacles": [jaxsar.Sphere([0, 0, 0], BALL, friction=FRICTION)]} if draped else {"pinned": range(side)}
    held |= {"self_collision": False}
    material, forces = jaxsar.Textile(0.2, stretch, 0.0, 0.0), [jaxsar.Gravity.with_up("y")]
    return jaxsar.Cloth.grid(level_points(side), (side, side), material=material, forces=forces, **held | options)


def springs(side: int, stretch: float, draped: bool) -> jaxsar.Cloth:
    """The peer's own mesh, with a spring on each edge and none for bending."""
    cloth = fabric(side, stretch, draped)
    edges = jaxsar.Mesh(side**2, cloth.mesh.edges, np.zeros(len(cloth.mesh.edges), int), cloth.mesh.triangles)
    around = {"pinned": cloth.pinned, "obstacles": cloth.obstacles, "forces": cloth.forces, "law": jaxsar.Hooke()}
    return jaxsar.Cloth.from_mesh(edges, level_points(side), stiffness=stretch, damping=0.0, mass=0.2, **around)


def strain(side: int, path: np.ndarray) -> float:
    """The mean lengthening of the mesh's edges, in the frame in which that is largest."""
    first, second = jaxsar.Mesh.grid(side, side).edges.T
    rest, lengths = (np.linalg.norm(x[..., second, :] - x[..., first, :], axis=-1) for x in (level_points(side), path))
    return float(np.maximum(lengths / rest - 1, 0).mean(axis=1).max())


def flex(side: int, draped: bool, step: float, solver: str, impedance: float) -> Run:
    """A second of MuJoCo, as 50 frames. Its edges are as stiff as the step allows, and its solver stops early."""
    import mujoco

    words = {"point": level_points(side), "element": jaxsar.Mesh.grid(side, side).triangles, "id": np.arange(side)}
    point, element, pins = (" ".join(map(str, each.ravel())) for each in words.values())
    ball = f'<geom type="sphere" size="{BALL}" friction="{FRICTION}"/>' * draped
    model = mujoco.MjModel.from_xml_string(
        f"""<mujoco><size memory="2G"/>
        <option timestep="{step}" solver="{solver}" tolerance="0.01" jacobian="sparse" gravity="0 -9.81 0">
        <flag contact="{"enable" if draped else "disable"}"/></option><worldbody>{ball}
        <flexcomp name="cloth" type="direct" dim="2" point="{point}" element="{element}" mass="0.2" radius="0.001">
        <edge equality="true" solref="{2 * step} 1" solimp="{impedance} {impedance} 0.001"/>
        <contact selfcollide="none" friction="{FRICTION}"/>
        {"" if draped else f'<pin id="{pins}"/>'}</flexcomp></worldbody></mujoco>"""
    )
    data = mujoco.MjData(model)

    def run() -> np.ndarray:
        mujoco.mj_resetData(model, data)
        return np.stack(
            [(mujoco.mj_step(model, data, round(0.02 / step)), data.flexvert_xpos.copy())[1] for _ in range(50)]
        )

    return run


def fastest(side: int, draped: bool, levels: Iterable[dict[str, Callable[[], Run]]]) -> tuple[str, Run]:
    """The peer's fastest settings that keep the strain under 2 %. Each level takes finer steps than the last."""
    best = None
    for level in levels:
        before = best
        for name, build in level.items():
            run, began = build(), time.perf_counter()
            path, seconds = run(), time.perf_counter() - began
            on_top = not draped or path[-1, :, 1].max() > BALL - 0.005
            if strain(side, path) < 0.02 and on_top and (best is None or seconds < best[0]):
                best = seconds, name, run
            if best and seconds > 1.5 * best[0]:
                break
        if best and best is before:
            break
    if best is None:
        raise SystemExit("The peer stretches by more than 2 % at every setting.")
    return best[1:]


def mujoco_levels(side: int, draped: bool) -> Iterator[dict[str, Callable[[], Run]]]:
    settings = [("CG", 0.95), ("CG", 0.99), ("CG", 0.999), *[("Newton", 0.99)] * (side < 30)]
    for step in (0.01, 0.005, 0.0025, 0.00125):
        yield {
            f"MuJoCo, {1e3 * step:g} ms, {solver}, impedance {impedance}": functools.partial(
                flex, side, draped, step, solver, impedance
            )
            for solver, impedance in settings
        }


def newton_levels(side: int, draped: bool) -> Iterator[dict[str, Callable[[], Run]]]:
    from newton_peer import newton_run

    build = functools.partial(newton_run, level_points(side), jaxsar.Mesh.grid(side, side).triangles, side)
    for substeps in (6, 10, 20, 40, 80, 160):
        yield {
            f"Newton, {20 / substeps:.2g} ms, {solver}": functools.partial(build, solver, substeps, 1)
            for solver in ("XPBD", "VBD")
        }


def against(levels: Callable[[int, bool], Iterator[dict]], rounds: int, draped: bool) -> None:
    """jaxsar is stiffened until it is at least as taut as the peer."""
    print(f"{'side':>5}  {'':42}{'ms':>8}{'strain %':>10}{'times the peer':>16}")
    for side in SIDES:
        peer, theirs = fastest(side, draped, levels(side, draped))
        runners, allowed = {peer: theirs}, strain(side, theirs())
        for name, build in (("the same edges as springs", springs), ("Textile", fabric)):
            stretch = 100.0
            for _ in range(12):
                run = functools.partial(jaxsar.simulate, build(side, stretch, draped), 50, 0.02)
                excess = strain(side, np.asarray((path := run()).positions)) / allowed
                if 0.75 < excess <= 1 and path.ok.all():
                    break
                stretch *= excess / 0.9
            else:
                raise SystemExit("No stiffness gave the strain that the peer has.")
            runners[f"{name}, {stretch:.0f} N/m"] = lambda run=run: np.asarray(run().positions)
        seconds, paths = race(runners, min(rounds, 3))
        for name, taken in seconds.items():
            figures = f"{1e3 * taken:8.1f}{100 * strain(side, paths[name]):10.2f}{seconds[peer] / taken:16.1f}"
            print(f"{side:5}  {name:42}{figures}", flush=True)


def falling(rounds: int) -> None:
    print("A second of a square metre that is held by one edge and let go")
    against(mujoco_levels, rounds, draped=False)


def draping(rounds: int) -> None:
    print("A second of a square metre that is dropped on a ball")
    against(mujoco_levels, rounds, draped=True)


def newton(rounds: int) -> None:
    print("A second of the falling square metre, beside NVIDIA's Newton on the CPU")
    against(newton_levels, rounds, draped=False)


def gradient(rounds: int) -> None:
    print("The gradient of the last frame's height by stiffness, damping and mass, over a second, in simulations")

    def height(factors: jax.Array, cloth: jaxsar.Cloth, start: jaxsar.ClothState | None) -> jax.Array:
        return jaxsar.simulate(cloth.scaled(*factors), 100, start=start).positions[-1, :, 1].mean()

    forward, backward = map(long_running_jit, (height, jax.grad(height)))
    scenes = {f"springs, {side} a side": falling_sheet(side) for side in SIDES}
    for name, draped in (("falling", False), ("draping", True)):
        scenes[f"Textile, {name}, 21 a side"] = replace(fabric(21, 300, draped), material=jaxsar.Textile()), None
    for name, scene in scenes.items():
        runners = {
            "forward": functools.partial(forward, np.ones(3), *scene),
            "backward": functools.partial(backward, np.ones(3), *scene),
        }
        seconds = race(runners, min(rounds, 3))[0]
        print(f"{name:32}{1e3 * seconds['forward']:8.1f} ms{seconds['backward'] / seconds['forward']:7.1f}", flush=True)


def growth(rounds: int) -> None:
    print("0.1 s of a Textile with nodes 2 cm apart: ms, and XLA's working memory in MB")
    for colliding, side in itertools.product((False, True), (32, 101, 317)):
        points = jaxsar.hanging_grid(*[0.02 * np.arange(side)] * 2, up="z")
        options = {"pinned": [0, side - 1], "material": jaxsar.Textile(), "self_collision": colliding}
        cloth = jaxsar.Cloth.grid(points, (side, side), **options)
        program = (
            jax.jit(lambda cloth: jaxsar.simulate(cloth, 10).positions[-1])
            .lower(cloth)
            .compile(compilation.compiler_options())
        )
        seconds = race({"run": functools.partial(program, cloth)}, min(rounds, 3))[0]["run"]
        megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
        print(f"{side**2:6} nodes{', self-collision' * colliding:16}{1e3 * seconds:9.1f}{megabytes:8.1f}", flush=True)


def stiff(_rounds: int) -> None:
    print("Seconds for a second of a hanging square metre of polyester whose top edge is shaken")
    for side, frames, shortest in ((21, 50, 0.05), (21, 50, 0.0005), (101, 5, 0.01)):
        points, middle = jaxsar.hanging_grid(*[np.linspace(0, 1, side)] * 2), side**2 // 2
        points[middle] = points[middle + 1] - [shortest, 0, 0]
        options = {"material": jaxsar.Textile.preset("polyester"), "pin_motion": jaxsar.Shake([0, 0, 0.05], [0, 0, 1])}
        cloth = jaxsar.Cloth.grid(points, (side, side), pinned=range(side), **options)
        runs = {
            type(each).__name__: functools.partial(jaxsar.simulate, cloth, frames, integrator=each)
            for each in (jaxsar.Verlet(), jaxsar.BackwardEuler())
        }
        seconds = ", ".join(f"{name} {100 / frames * each:.2f}" for name, each in race(runs, 1)[0].items())
        print(f"{side:4} a side, shortest edge {1e3 * shortest:4g} mm: {seconds}", flush=True)


if __name__ == "__main__":
    main(__doc__, release, falling, draping, newton, gradient, growth, stiff)
