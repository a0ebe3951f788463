"""Identify real cloth, and then run other takes freely from their two held markers, beside MuJoCo's flex.

    .venv/bin/python benchmarks/fabric.py DATA [free] [bar] [table] [--only jaxsar|mujoco] [--side 9] [--steps 6]
        [--searches 1]

DATA holds real-cloth/. Both simulators get the same mesh, start, air and search, for which MuJoCo's slopes are wide
differences. A long run is chaotic, so each scored take is run from several starts that lie half a millimetre apart.
So is the search, and `--searches` repeats jaxsar's from hems that differ by a thousandth.
"""

import argparse
import functools
import itertools
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import jaxsar
from jaxsar.core.backend import prepare_for_batches
from jaxsar.fitting.identification import free_run
from jaxsar.fitting.identification.fabric import HEM
from jaxsar.fitting.identification.free_run import Drive
from jaxsar.fitting.identification.posterior import Problem, minimise
from jaxsar.fitting.identification.rigs import FineMesh

prepare_for_batches()
# From the markers on the bar and the table, which do not give their surfaces.
OBSTACLES = {
    "free": [],
    "bar": [jaxsar.Capsule([-0.5225, 0.6945, 0.33], [0.018, 0, 1.432], 0.02)],
    "table": [jaxsar.Box([-0.31, 0.18, 0.4185], [0.572, 0.2, 0.773])],
}
FITTED_SECONDS, STARTS, NUDGE = 10, 8, 5e-4
WIDTH = 0.35  # of a difference, in deviations of the prior


def words(values: object) -> str:
    return " ".join(map(str, np.ravel(values)))


class Flex:
    """Edges are held by constraints, and bending is MuJoCo's own. The held nodes are heavy, and are put in place."""

    def __init__(self, mesh: FineMesh, obstacles: list[jaxsar.Obstacle]) -> None:
        cloth = mesh.cloth()
        self.mesh, self.obstacles, self.cloth = mesh, obstacles, cloth
        self.triangles, self.areas = cloth.mesh.triangles, np.asarray(cloth.mesh.extents(cloth.rest_positions.T), float)
        corners = cloth.mesh.triangles.ravel()
        self.to_nodes = (np.arange(len(self.areas))[:, None] == corners).reshape(len(self.areas), -1, 3).sum(
            axis=2
        ) / 1.0
        self.priors = np.array([0.8, 1.5, 1.8, 0.7, 1.5, 0.8, 1.4, 1.0] + [0.6, 0.012] * len(obstacles))

    def xml(self, point: np.ndarray, step: float) -> str:
        changes = point * self.priors
        lag, softness, bending, damping, _, density, carried, odds, *_ = np.exp(changes)
        inertia = 0.2 * density + 0.36 * min(self.mesh.surface.size) * carried
        hemmed = self.cloth.with_hem(odds / (odds + (1 - HEM) / HEM)).node_mass
        shares = np.asarray(hemmed / hemmed.sum(), float) * self.areas.sum()
        friction, margin = (0.3 * np.exp(changes[8]), changes[9]) if self.obstacles else (0.3, 0)
        slides = "".join(f'<joint type="slide" axis="{words(axis)}"/>' for axis in np.eye(3))
        bodies = "".join(
            f'<body name="n{node}" pos="{words(place)}" gravcomp="{int(node in self.mesh.pinned)}">'
            f'<inertial pos="0 0 0" mass="{10 if node in self.mesh.pinned else inertia * area}" '
            f'diaginertia="1e-9 1e-9 1e-9"/>{slides}</body>'
            for node, (place, area) in enumerate(zip(self.mesh.rest_positions, shares, strict=True))
        )
        geoms = "".join(
            f'<geom type="box" pos="{words(each.position)}" size="{words(each.size / 2 + margin)}"/>'
            if isinstance(each, jaxsar.Box)
            else f'<geom type="capsule" size="{max(each.radius + margin, 1e-3)}" '
            f'fromto="{words([each.position - each.axis / 2, each.position + each.axis / 2])}"/>'
            for each in self.obstacles
        )
        impedance, names = 1 - min(0.02 * softness, 0.9), " ".join(f"n{node}" for node in range(len(self.areas)))
        return f"""<mujoco><size memory="100M"/><default><geom friction="{friction}" solref="0.01 1"/></default>
        <option timestep="{step}" solver="CG" tolerance="1e-6" jacobian="sparse"
        gravity="0 {-9.81 * 0.2 * density / inertia} 0"/>
        <worldbody>{geoms}{bodies}</worldbody><deformable>
        <flex name="cloth" dim="2" radius="0.001" body="{names}" element="{words(self.triangles)}">
        <elasticity young="{12e9 * 2e-5 * bending}" poisson="0" thickness="0.001" elastic2d="bend"/>
        <contact selfcollide="none" friction="{friction}" solref="0.01 1"/></flex></deformable><equality>
        <flex flex="cloth" solref="{step * (2 + lag)} {damping}" solimp="{impedance} {impedance} 0.001"/>
        </equality></mujoco>"""

    def run(self, point: np.ndarray, drive: Drive) -> np.ndarray:
        import mujoco

        model = mujoco.MjModel.from_xml_string(self.xml(point, drive.dt / 2))
        data, rest, pins = mujoco.MjData(model), self.mesh.rest_positions, self.mesh.pinned
        shifts, velocities, forces = (each.reshape(-1, 3) for each in (data.qpos, data.qvel, data.qfrc_applied))
        shifts[:], velocities[:], path = drive.positions - rest, drive.velocities, [drive.positions]
        for here, there in itertools.pairwise(drive.offsets[: drive.steps[-1] + 1]):
            shifts[pins], velocities[pins] = here, (there - here) / drive.dt
            a, b, c = path[-1][self.triangles.T]
            normals = self.to_nodes @ np.cross(b - a, c - a)
            normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12
            through = (normals * velocities).sum(axis=1)
            forces[:] = -(0.72 * self.areas * np.abs(through) * through)[:, None] * normals
            forces -= 0.02 * np.exp(point[4] * self.priors[4]) * self.areas[:, None] * velocities
            mujoco.mj_step(model, data, 2)
            path.append(rest + shifts)
        failed = data.warning[mujoco.mjtWarning.mjWARN_BADQACC].number > 0
        return (self.mesh.at_markers @ np.array(path))[drive.steps] * (np.nan if failed else 1)

    def problem(self, drives: list[Drive]) -> Problem:
        def misses(point: np.ndarray) -> np.ndarray:
            return np.concatenate([drive.misses(self.run(point, drive)[None])[0] for drive in drives])

        def residuals(points: np.ndarray) -> np.ndarray:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return np.array(list(pool.map(misses, points)))

        def slopes(point: np.ndarray) -> np.ndarray:
            moves = WIDTH * np.eye(len(point))
            return (residuals(point + moves) - residuals(point - moves)) / (2 * WIDTH)

        return Problem(residuals, slopes)


def run_of(found: jaxsar.FabricFit, drive: Drive) -> np.ndarray:
    return free_run.run(found._model, found._point[None], drive)[0]


def compare(kind: str, given: argparse.Namespace) -> None:
    fitting, scored = (
        [jaxsar.read_take(path) for path in sorted(given.data.glob(f"real-cloth/{kind}-{role}*"))]
        for role in ("fit", "test")
    )
    layout, shape = jaxsar.find_layout(fitting, pinned=[0, 2]), (given.side, given.side)
    takes = [take[: take.times.searchsorted(take.times[0] + FITTED_SECONDS)] for take in layout.takes]
    mesh = FineMesh.under(layout.cloth(), shape)

    def report(name: str, fitted: tuple[float, float], run: Callable[[Drive], np.ndarray]) -> float:
        def error(take: jaxsar.Take, seed: int) -> float:
            drive = mesh.drive(take)
            nudge = np.random.default_rng(seed).normal(0, NUDGE, drive.positions.shape)
            nudge[mesh.pinned] = 0
            found = run(drive._replace(positions=drive.positions + nudge))
            return 1e3 * np.sqrt(np.mean(drive.misses(found[None]) ** 2))

        print(
            f"{kind:6}{name:7}fitted {1e3 * fitted[0]:.1f} to {1e3 * fitted[1]:.1f} mm in {time.time() - began:.0f} s;",
            end="",
        )
        errors = np.array([[error(take, seed) for take in scored] for seed in range(STARTS)])
        doubt = errors.mean(axis=1).std(ddof=1) / STARTS**0.5
        print(f" scored {words(errors.mean(axis=0).round(1))}; mean {errors.mean():.1f} ± {doubt:.1f} mm", flush=True)
        return errors.mean()

    means, settings = [], {"obstacles": OBSTACLES[kind], "steps": given.steps}
    for search in range(0 if given.only == "mujoco" else given.searches):
        began = time.time()
        found = jaxsar.identify_fabric(layout.cloth(), takes, shape, hem=HEM * (1 + search / 1000), **settings)
        for name, (value, low, high, determined) in found.estimates.items():
            print(f"    {name:22}{value:10.3g}{low:10.3g}{high:10.3g}  {'' if determined else 'undetermined'}")
        means.append(report("jaxsar", found.rms, functools.partial(run_of, found)))
    if len(means) > 1:
        print(f"{kind:6}{len(means)} searches: mean {np.mean(means):.1f}, from {min(means):.1f} to {max(means):.1f} mm")
    if given.only != "jaxsar":
        began, flex, drives = time.time(), Flex(mesh, OBSTACLES[kind]), [mesh.drive(take) for take in takes]
        best = minimise([flex.problem(each) for each in free_run.ever_longer(drives)], len(flex.priors), given.steps)
        print(f"    MuJoCo's parameters, in deviations of their priors: {best.point.round(2)}")
        report("MuJoCo", (best.before, best.after), functools.partial(flex.run, best.point))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"any of {', '.join(OBSTACLES)}; all unless given")
    parser.add_argument("--only", choices=("jaxsar", "mujoco"))
    parser.add_argument("--side", type=int, default=9)
    parser.add_argument("--steps", type=int, default=6)
    parser.add_argument("--searches", type=int, default=1)
    given = parser.parse_args()
    for kind in given.kinds or OBSTACLES:
        compare(kind, given)


if __name__ == "__main__":
    main()
