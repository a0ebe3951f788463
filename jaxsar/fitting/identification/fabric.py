"""A fabric's few physical parameters, from sparse markers or point clouds."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsar.cloth.air import Airflow
from jaxsar.cloth.contact.obstacles import Obstacle
from jaxsar.cloth.forces import AirDrag, Gravity
from jaxsar.cloth.materials.material import Material
from jaxsar.cloth.materials.textiles import Textile
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.cloth.model import Cloth, placed_about
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats, require_count
from jaxsar.core.origins import ZERO, to_world
from jaxsar.fitting.identification import free_run
from jaxsar.fitting.identification.fabric_model import FabricModel
from jaxsar.fitting.identification.free_run import Drive
from jaxsar.fitting.identification.methods import Annealing
from jaxsar.fitting.identification.posterior import REACH, Problem, minimise, rms_of
from jaxsar.fitting.identification.rigs import FineMesh, OwnMesh
from jaxsar.fitting.searches.gauss_newton import Point, Points
from jaxsar.takes.take import Take

HEM = 0.08  # the share of the mass along the border from which a search starts
STEPS = 8


class Estimate(NamedTuple):
    """A fitted parameter, with the range in which it probably lies."""

    value: float
    """The value that fits best."""
    low: float
    """The value two standard deviations below that."""
    high: float
    """The value two standard deviations above it."""
    determined: bool
    """False if the takes did not halve the prior's range, or if the search stopped at the end of that range."""


@dataclass(frozen=True, eq=False)
class FabricFit:
    """The physical parameters that `identify_fabric` found, and how well they reproduce the takes."""

    cloth: Cloth
    """The simulated cloth, with the material, the air and the obstacles that were found."""
    estimates: dict[str, Estimate]
    """The fitted parameters by name, each with its `value`, a range from `low` to `high`, and `determined`.

    The range is two standard deviations to either side, and `determined` is False if the takes say little about the
    value. The names are "stretch" and "shear" (N/m), "bending" (N m), "damping" (s), "air friction" (N s/m³), "added
    mass" (kg/m²), "hem" (a share of the mass), and either "density" (kg/m²) or the coefficient "drag". Obstacle N adds
    "obstacle N friction" and "obstacle N margin" (m). A parameter other than a margin is left out if it starts at zero.
    """
    rms: tuple[float, float]
    """The RMS distance in metres between the free markers and their simulated places, before and after the fit."""
    rigid_rms: float
    """That distance if the held markers simply carry the first pose along. A good fit is far below it."""
    _rig: FineMesh | OwnMesh
    _model: FabricModel
    _point: Point

    def free_run(self, take: Take) -> Take:
        """Simulate a take with the fitted cloth, starting from its first pose and driven by its held markers alone.

        Args:
            take: A take of the same cloth, with its markers in the order that the fit used.

        Returns:
            The same take with the simulated positions in place of the measured ones. After a fit to point clouds, it
                has a marker for each node.
        """
        drive = self._rig.drive(take)
        if drive.at_markers is None:
            drive = drive._replace(at_markers=np.eye(len(drive.positions)))
            take = Take(take.times, np.zeros((len(take), len(drive.positions), 3)), source=take.source)
        return replace(take, positions=to_world(free_run.run(self._model, self._point[None], drive)[0], drive.origin))

    def rms_on(self, take: Take) -> tuple[float, float]:
        """Score the fit on another take.

        Args:
            take: A take of the same cloth, with its markers in the order that the fit used.

        Returns:
            The RMS error of the free markers in metres, with the starting parameters and with the fitted ones.
        """
        before, after = _residuals(self._model, [self._rig.drive(take)], np.outer([0, 1], self._point))
        return rms_of(before), rms_of(after)


def identify_fabric(
    markers: Cloth,
    takes: Take | Sequence[Take],
    mesh: tuple[int, int] | None = (11, 11),
    *,
    material: Material | None = None,
    weighed: bool = False,
    hem: float = HEM,
    obstacles: Sequence[Obstacle] = (),
    flows: Sequence[Airflow] = (),
    steps: int = STEPS,
    progress: Callable[[int, float], object] | None = None,
    unlabelled: bool = False,
    search: Annealing | None = None,
) -> FabricFit:
    """Find a fabric's physical parameters, such as its stiffness in stretch and bending, from takes of its markers.

    It simulates a fine mesh that only the held markers drive, and changes the parameters until the mesh follows the
    other markers. The search is Gauss-Newton, on derivatives whose chaos is damped as by the `memory` of `simulate`.

    Args:
        markers: A cloth with a node at each marker and with the held markers as its pins, as `Layout.cloth` builds it.
            If `mesh` is None, it is the sheet or the rope to simulate, as it rests in the first frame of each take.
        takes: One or more takes of that cloth, with their markers in the order of its nodes.
        mesh: The rows and the columns of the fine mesh's nodes, each from 3 to 65. With None, `markers` is simulated
            with its own material, forces and obstacles. Each marker then sits where it is nearest at first, and pins
            with no `pin_motion` follow the markers that sit on them.
        material: The fabric from which the search starts, which is `Textile()` unless given. The weft's stretch
            and bending keep their ratios to the warp's.
        weighed: Whether the material's density was measured. Only the air tells a heavy cloth from a light one, so the
            fit finds the drag coefficient if it was, and the density otherwise.
        hem: The share of the mass along the border from which the search starts, as in `Cloth.with_hem`. Give 0 for a
            cloth that is known to have no hem. If `mesh` is None, no hem is added unless you give one.
        obstacles: The things that the cloth touches. Their friction and their margins are fitted too.
        flows: The known movements of the air. Without any, the air is still.
        steps: The most Gauss-Newton steps on the whole takes. The search ends sooner once a step gains little.
        progress: A function that is called after each step with the step's number and the RMS error in metres.
        unlabelled: Whether the takes hold point clouds, such as a depth camera's, which needs `mesh=None`. Up to 256
            points in each frame are compared with the nearest places on the cloth.
        search: An `Annealing`, to search by that for comparison. It has steps of its own.
    """
    require_count("steps", steps, 10_000)
    if not (takes := [takes] if isinstance(takes, Take) else list(takes)):
        raise InputError("an identification needs at least one take")
    if search is not None and (not isinstance(search, Annealing) or steps != STEPS):
        raise InputError("the search can only be an Annealing, which has steps of its own; leave out one or the other")
    if mesh is None:
        if material or obstacles or flows:
            raise InputError("with mesh=None, give the cloth itself its material, its obstacles and its air")
        rig, plain, hem = OwnMesh(markers, unlabelled), replace(markers, origin=ZERO), 0.0 if hem is HEM else hem
        width = float(plain.extents.sum()) ** 0.5 if len(plain.mesh.triangles) else 0.0
    elif unlabelled or not len(markers.mesh.triangles):
        raise InputError("for point clouds or a rope, build the cloth to simulate, and pass it with mesh=None")
    else:
        rig, (obstacles, flows) = FineMesh.under(markers, mesh), placed_about((obstacles, flows), markers.origin)
        forces, width = [Gravity.with_up(rig.up), AirDrag(flows=flows)], min(rig.surface.size)
        plain = rig.cloth(material=material or Textile(), obstacles=obstacles, forces=forces, self_collision=False)
    model, drives = FabricModel.of(plain, width, weighed, hem), [rig.drive(take) for take in takes]
    model.cloth(model.parameters.no_change())  # bad values are refused only where they are not traced
    problems = [_problem(model, each) for each in free_run.ever_longer(drives)]
    found = minimise(problems, len(model.names), search or steps, progress)
    best, low, high = [model.values(as_floats(found.point + side * found.deviations)) for side in (0, -2, 2)]
    determined = dict(zip(sorted(model.names), (found.deviations < 0.5) & (np.abs(found.point) < REACH), strict=True))
    estimates = {
        name: Estimate(float(best[name]), float(low[name]), float(high[name]), bool(determined[name]))
        for name in model.names
    }
    rigid = rms_of(np.concatenate([drive.misses(_carried(drive, plain.mesh)) for drive in drives], axis=1))
    cloth = replace(model.cloth(as_floats(found.point)), origin=markers.origin if mesh is None else plain.origin)
    return FabricFit(cloth, estimates, (found.before, found.after), rigid, rig, model, found.point)


def _problem(model: FabricModel, drives: list[Drive]) -> Problem:
    def slopes(point: Point) -> np.ndarray:
        return np.concatenate([drive.scored(free_run.slopes(model, point, drive)) for drive in drives], axis=1)

    return Problem(functools.partial(_residuals, model, drives), slopes)


def _residuals(model: FabricModel, drives: list[Drive], points: Points) -> np.ndarray:
    return np.concatenate([drive.misses(free_run.run(model, points, drive)) for drive in drives], axis=1)


def _carried(drive: Drive, mesh: Mesh) -> np.ndarray:
    """Where the markers would be on a cloth that kept its first pose, and moved as the held ones do on average."""
    if drive.at_markers is None:
        pose, clouds = as_floats(drive.positions), as_floats(np.nan_to_num(drive.take.positions))
        return np.array([[free_run.nearest_points(mesh, pose, cloud) for cloud in clouds]])
    paths = drive.take.smoothed()[0]
    return (paths[0] + (paths - paths[0])[:, drive.held].sum(axis=1, keepdims=True) / max(len(drive.held), 1))[None]
