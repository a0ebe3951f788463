"""A fabric's few physical parameters, from sparse markers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsar.cloth.air import Airflow
from jaxsar.cloth.forces import AIR_DENSITY, AirDrag, Gravity
from jaxsar.cloth.materials import Textile
from jaxsar.cloth.model import Cloth, placed_about
from jaxsar.cloth.obstacles import Obstacle
from jaxsar.errors import InputError
from jaxsar.identification.free_run import Drive, FineMesh
from jaxsar.identification.secant import REACH, Point, minimise
from jaxsar.numerics import require_count
from jaxsar.takes.take import Take

# The priors' standard deviations: of each factor's logarithm, and of an obstacle's margin in metres.
_FACTORS = {"stretch": 1.0, "shear": 1.8, "bending": 1.8, "damping": 1.5, "air friction": 1.5, "added mass": 1.4}
_DENSITY, _DRAG, _FRICTION, _MARGIN = 0.8, 0.6, 0.6, 0.012
# A stiff plate carries a layer of air about 0.6 of its width thick, and a cloth that ripples carries less.
_AIR_CARRIED = 0.3
_LEAST_FRICTION, STEPS = 0.05, 8


class Estimate(NamedTuple):
    value: float
    low: float
    """With `high`, two standard deviations to either side."""
    high: float
    determined: bool
    """False if the takes did not halve the prior's range, or if the search stopped at the end of that range."""


@dataclass(frozen=True, eq=False)
class FabricFit:
    cloth: Cloth
    """The fine mesh, with the material, the air and the obstacles that were found."""
    estimates: dict[str, Estimate]
    rms: tuple[float, float]
    """The metres between the free markers and their simulated places, before and after."""
    rigid_rms: float
    """The same if the first pose is simply carried along by the held markers. A good fit is far below it."""
    _mesh: FineMesh
    _start: Cloth

    def free_run(self, take: Take) -> Take:
        """Simulate a take from its first pose, driven by the held markers alone. Its markers are in the fit's order."""
        return replace(take, positions=self._mesh.run(self.cloth, _drive(self._mesh, take)))

    def rms_on(self, take: Take) -> tuple[float, float]:
        """As `rms`, on another take."""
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
    obstacles: Sequence[Obstacle] = (),
    flows: Sequence[Airflow] = (),
    steps: int = STEPS,
    progress: Callable[[int, float], object] | None = None,
) -> FabricFit:
    """Fit a mesh of `(rows, columns)` nodes so that it follows the takes when the held markers alone drive it.

    `markers` is a cloth with a node at each marker, as a `Layout` builds it. The search starts from `material`. Only
    the air tells a heavy cloth from a light one, so it fits the density or, if that was `weighed`, the drag. The air
    is still unless its `flows` are known.
    """
    require_count("steps", steps, 10_000)
    takes, fine = [takes] if isinstance(takes, Take) else list(takes), FineMesh.under(markers, mesh)
    if not takes:
        raise InputError("an identification needs at least one take")
    drives = [_drive(fine, take) for take in takes]
    material, (obstacles, flows) = material or Textile(), placed_about((obstacles, flows), markers.origin)
    plain, first = (
        fine.cloth(material=material, obstacles=obstacles, forces=[Gravity.with_up(fine.up), AirDrag(flows=flows)]),
        _starting_values(material, obstacles, min(fine.surface.size)),
    )
    priors = _FACTORS | ({"drag": _DRAG} if weighed else {"density": _DENSITY})
    for number in range(len(obstacles)):
        priors |= {f"obstacle {number} friction": _FRICTION, f"obstacle {number} margin": _MARGIN}
    # A factor cannot move a value from zero.
    priors = {name: prior for name, prior in priors.items() if first[name] or name.endswith("margin")}

    def values_at(point: Point) -> dict[str, float]:
        return first | {
            name: float(first[name] + prior * at if name.endswith("margin") else first[name] * np.exp(prior * at))
            for (name, prior), at in zip(priors.items(), point, strict=True)
        }

    def residuals(point: Point) -> np.ndarray:
        cloth = _built(plain, values_at(point))
        misses = [fine.misses(fine.run(cloth, drive), take) for drive, take in zip(drives, takes, strict=True)]
        return np.concatenate(misses).reshape(-1, misses[0][0].size)

    found = minimise(residuals, len(priors), steps, progress)
    best, low, high = (values_at(found.point + side * found.deviations) for side in (0, -2, 2))
    determined = dict(zip(priors, (found.deviations < 0.5) & (np.abs(found.point) < REACH), strict=True))
    estimates = {name: Estimate(best[name], low[name], high[name], bool(determined[name])) for name in priors}
    rigid = float(np.sqrt(np.mean(np.concatenate([fine.misses(_carried(fine, take), take) for take in takes]) ** 2)))
    return FabricFit(_built(plain, best), estimates, (found.before, found.after), rigid, fine, _built(plain, first))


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
    values |= {name: getattr(material, name) for name in ("density", "bending", "damping")}
    values |= {"drag": air.coefficient, "air friction": air.friction, "added mass": _AIR_CARRIED * AIR_DENSITY * width}
    for number, each in enumerate(obstacles):
        values |= {
            f"obstacle {number} friction": max(each.friction, _LEAST_FRICTION),
            f"obstacle {number} margin": each.margin,
        }
    return {name: float(value) for name, value in values.items()}


def _built(cloth: Cloth, values: dict[str, float]) -> Cloth:
    old = cloth.material
    assert old is not None
    stretch = values["stretch"], values["stretch"] * old.stretch[1] / old.stretch[0], values["shear"]
    material = replace(old, stretch=stretch, **{name: values[name] for name in ("density", "bending", "damping")})
    forces = cloth.forces[0], replace(cloth.forces[1], coefficient=values["drag"], friction=values["air friction"])
    obstacles = [
        replace(each, friction=values[f"obstacle {number} friction"], margin=values[f"obstacle {number} margin"])
        for number, each in enumerate(cloth.obstacles)
    ]
    mass = cloth.node_mass * values["density"] / old.density
    changed = replace(cloth, material=material, node_mass=mass, forces=forces, obstacles=obstacles)
    return changed.with_added_mass(values["added mass"])
