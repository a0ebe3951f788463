"""A fabric's few physical parameters, from sparse markers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsar.cloth.air import Airflow
from jaxsar.cloth.contact.obstacles import Obstacle
from jaxsar.cloth.forces import AIR_DENSITY, AirDrag, Gravity
from jaxsar.cloth.materials.textiles import Textile
from jaxsar.cloth.model import Cloth, placed_about
from jaxsar.core.backend import block_size
from jaxsar.core.batches import local_devices
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats, require_count
from jaxsar.fitting.identification.free_run import Drive, FineMesh
from jaxsar.fitting.identification.wide_differences import REACH, minimise
from jaxsar.fitting.parameters import Parameters, Rule
from jaxsar.fitting.searches.gauss_newton import Point, Points
from jaxsar.takes.take import Take

HEM = 0.08  # the share of the mass along the border from which a search starts
# The priors' standard deviations: of each factor's logarithm, of the hem's log odds, and of a margin in metres.
_FACTORS = {"stretch": 1.0, "shear": 1.8, "bending": 1.8, "damping": 1.5, "air friction": 1.5, "added mass": 1.4}
_DENSITY = 0.8
_DRAG = 0.6
_HEM = 1.0
_FRICTION = 0.6
_MARGIN = 0.012
# A stiff plate carries a layer of air about 0.6 of its width thick, and a cloth that ripples carries less.
_AIR_CARRIED = 0.3
_LEAST_FRICTION = 0.05  # a factor cannot move it from zero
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
    """The fine mesh, with the material, the air and the obstacles that were found."""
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
    _mesh: FineMesh
    _start: Cloth

    def free_run(self, take: Take) -> Take:
        """Simulate a take with the fitted cloth, starting from its first pose and driven by its held markers alone.

        Args:
            take: A take of the same cloth, with its markers in the order that the fit used.

        Returns:
            The same take with the simulated positions in place of the measured ones.
        """
        return replace(take, positions=self._mesh.run(self.cloth, _drive(self._mesh, take)))

    def rms_on(self, take: Take) -> tuple[float, float]:
        """Score the fit on another take.

        Args:
            take: A take of the same cloth, with its markers in the order that the fit used.

        Returns:
            The RMS error of the free markers in metres, with the starting parameters and with the fitted ones.
        """
        drive = _drive(self._mesh, take)
        misses = [self._mesh.misses(self._mesh.run(cloth, drive), take) for cloth in (self._start, self.cloth)]
        return float(np.sqrt(np.mean(misses[0] ** 2))), float(np.sqrt(np.mean(misses[1] ** 2)))


def identify_fabric(
    markers: Cloth,
    takes: Take | Sequence[Take],
    mesh: tuple[int, int] = (11, 11),
    *,
    material: Textile | None = None,
    weighed: bool = False,
    hem: float = HEM,
    obstacles: Sequence[Obstacle] = (),
    flows: Sequence[Airflow] = (),
    steps: int = STEPS,
    progress: Callable[[int, float], object] | None = None,
) -> FabricFit:
    """Find a fabric's physical parameters, such as its stiffness in stretch and bending, from takes of its markers.

    It simulates a fine mesh that only the held markers drive, and changes the parameters until the mesh follows the
    other markers.

    Args:
        markers: A cloth with a node at each marker and with the held markers as its pins, as `Layout.cloth` builds it.
        takes: One or more takes of that cloth, with their markers in the order of its nodes.
        mesh: The rows and the columns of the fine mesh's nodes, each from 3 to 65.
        material: The fabric from which the search starts, which is `Textile()` unless given. The weft's stretch
            and bending keep their ratios to the warp's.
        weighed: Whether the material's density was measured. Only the air tells a heavy cloth from a light one, so the
            fit finds the drag coefficient if it was, and the density otherwise.
        hem: The share of the mass along the border from which the search starts, as in `Cloth.with_hem`. Give 0 for a
            cloth that is known to have no hem.
        obstacles: The things that the cloth touches. Their friction and their margins are fitted too.
        flows: The known movements of the air. Without any, the air is still.
        steps: The number of Gauss-Newton steps. Each simulates the takes twice for each parameter, and four times more.
        progress: A function that is called after each step with the step's number and the RMS error in metres.
    """
    require_count("steps", steps, 10_000)
    takes, fine = [takes] if isinstance(takes, Take) else list(takes), FineMesh.under(markers, mesh)
    if not takes:
        raise InputError("an identification needs at least one take")
    drives = [_drive(fine, take) for take in takes]
    material, (obstacles, flows) = material or Textile(), placed_about((obstacles, flows), markers.origin)
    plain, first = (
        fine.cloth(material=material, obstacles=obstacles, forces=[Gravity.with_up(fine.up), AirDrag(flows=flows)]),
        _starting_values(material, obstacles, min(fine.surface.size)) | {"hem": hem},
    )
    priors = _FACTORS | {"hem": _HEM} | ({"drag": _DRAG} if weighed else {"density": _DENSITY})
    for number in range(len(obstacles)):
        priors |= {f"obstacle {number} friction": _FRICTION, f"obstacle {number} margin": _MARGIN}
    # A factor cannot move a value from zero.
    priors = {name: prior for name, prior in priors.items() if first[name] or name.endswith("margin")}

    names = sorted(priors)
    parameters = Parameters.of(first, lambda path, _: _rule(path[0], priors))
    block = block_size(2 * len(names), len(local_devices()))

    def values_at(point: Point) -> dict[str, float]:
        return {name: float(value) for name, value in parameters.apply(as_floats(point), first).items()}

    def residuals(points: Points) -> np.ndarray:
        cloths = [_built(plain, values_at(point)) for point in points]
        runs = zip(*(fine.run_batch(cloths, drive, block) for drive in drives), strict=True)
        misses = np.array([np.concatenate(list(map(fine.misses, found, takes))) for found in runs])
        return misses.reshape(*misses.shape[:2], -1)

    start = _built(plain, first)
    found = minimise(residuals, len(priors), steps, progress)
    best, low, high = (values_at(found.point + side * found.deviations) for side in (0, -2, 2))
    determined = dict(zip(names, (found.deviations < 0.5) & (np.abs(found.point) < REACH), strict=True))
    estimates = {name: Estimate(best[name], low[name], high[name], bool(determined[name])) for name in priors}
    rigid = float(np.sqrt(np.mean(np.concatenate([fine.misses(_carried(fine, take), take) for take in takes]) ** 2)))
    return FabricFit(_built(plain, best), estimates, (found.before, found.after), rigid, fine, start)


def _rule(name: str, priors: dict[str, float]) -> Rule | None:
    scale = "linear" if name.endswith("margin") else "logit" if name == "hem" else "log"
    return Rule(priors[name], scale=scale) if name in priors else None


def _drive(mesh: FineMesh, take: Take) -> Drive:
    if take.marker_count != len(mesh.at_markers):
        raise InputError(f"{take.source} has {take.marker_count} markers, but the cloth has {len(mesh.at_markers)}")
    return mesh.drive(take)


def _carried(mesh: FineMesh, take: Take) -> np.ndarray:
    paths = take.smoothed()[0]
    return paths[0] + (paths - paths[0])[:, mesh.held].sum(axis=1, keepdims=True) / max(len(mesh.held), 1)


def _starting_values(material: Textile, obstacles: Sequence[Obstacle], width: float) -> dict[str, float]:
    air = AirDrag()
    values = {"stretch": material.stretch[0], "shear": material.stretch[2]}
    values |= {"density": material.density, "bending": material.bending.ravel()[0], "damping": material.damping}
    values |= {"drag": air.coefficient, "air friction": air.friction, "added mass": _AIR_CARRIED * AIR_DENSITY * width}
    for number, each in enumerate(obstacles):
        values |= {
            f"obstacle {number} friction": max(each.friction, _LEAST_FRICTION),
            f"obstacle {number} margin": each.margin,
        }
    return {name: float(value) for name, value in values.items()}


def _built(cloth: Cloth, values: dict[str, float]) -> Cloth:
    old = cloth.material
    assert isinstance(old, Textile)
    stretch = values["stretch"], values["stretch"] * old.stretch[1] / old.stretch[0], values["shear"]
    bending = values["bending"] * (old.bending / old.bending[0] if old.bending.ndim else 1)
    material = replace(old, stretch=stretch, bending=bending, density=values["density"], damping=values["damping"])
    forces = cloth.forces[0], replace(cloth.forces[1], coefficient=values["drag"], friction=values["air friction"])
    obstacles = [
        replace(each, friction=values[f"obstacle {number} friction"], margin=values[f"obstacle {number} margin"])
        for number, each in enumerate(cloth.obstacles)
    ]
    mass = cloth.node_mass * values["density"] / old.density
    changed = replace(cloth, material=material, node_mass=mass, forces=forces, obstacles=obstacles)
    return changed.with_hem(values["hem"]).with_added_mass(values["added mass"])
