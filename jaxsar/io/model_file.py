"""The model file: a ZIP archive of one JSON description and the arrays that it refers to."""

import base64
import dataclasses
import io
import json
import zipfile
import zlib
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsar.cloth.air import Fan, Wind
from jaxsar.cloth.contact.bodies import Attached, MeshObstacle, Triangles
from jaxsar.cloth.contact.obstacles import Box, Capsule, Plane, Sphere
from jaxsar.cloth.contact.self_collision import SelfCollision
from jaxsar.cloth.forces import AirDrag, Gravity
from jaxsar.cloth.garments.garment import Garment
from jaxsar.cloth.integrators.implicit import BackwardEuler, ImplicitMidpoint, NewtonBackwardEuler, RungeKutta4
from jaxsar.cloth.integrators.solvers import Cholesky, ConjugateGradient
from jaxsar.cloth.integrators.verlet import Verlet
from jaxsar.cloth.materials.creases import Creases
from jaxsar.cloth.materials.patchwork import Patchwork
from jaxsar.cloth.materials.springs import Fabric, Hooke, Springs
from jaxsar.cloth.materials.textiles import Cord, Textile
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.cloth.model import Cloth
from jaxsar.cloth.pins import Keyframes, PinGroups, Shake
from jaxsar.core.errors import InputError
from jaxsar.core.origins import ZERO
from jaxsar.filters.kalman import CubatureKalman, ExtendedKalman, UnscentedKalman
from jaxsar.filters.local import LocalKalman
from jaxsar.io import kinds, outputs
from jaxsar.io.files import PathLike, readable
from jaxsar.io.model_migrations import VERSION, migrate
from jaxsar.tracking.learning.learner import Learner
from jaxsar.tracking.learning.network import LinkLayer, MarkerLayer, MotionNetwork
from jaxsar.tracking.models.noise import ClothNoise, NodeNoise, PlainNoise
from jaxsar.tracking.models.unknown_forces import UnknownForces
from jaxsar.tracking.tracker import ClothTracker
from jaxsar.tracking.trust.gate import Gate

FORMAT = "jaxsar model"
MAX_MODEL_BYTES = 100_000_000
_DESCRIPTION = "model.json"
# A change to the name or the fields of one of these needs a step in model_migrations.py.
_STORED_TYPES = (
    *(Mesh, Cloth, Springs, Hooke, Fabric, Gravity, AirDrag, Wind, Fan, Shake),
    *(BackwardEuler, ImplicitMidpoint, NewtonBackwardEuler, RungeKutta4, Cholesky, ConjugateGradient),
    *(ExtendedKalman, UnscentedKalman, CubatureKalman),
    *(ClothTracker, PlainNoise, ClothNoise, NodeNoise, UnknownForces, Gate),
    *(Textile, Cord, Verlet, Keyframes, PinGroups, Plane, Sphere, Capsule, Box, SelfCollision),
    *(LocalKalman, Learner, MotionNetwork, MarkerLayer, LinkLayer, Patchwork, Creases, MeshObstacle, Attached),
    Garment,
)


def save_model(path: PathLike, tracker: ClothTracker) -> None:
    """Write a tracker to a model file, which appears whole or not at all.

    Equinox modules of your own are stored by their class's name and their fields. `load_model` then needs those
    classes.

    Args:
        path: The file to write.
        tracker: The tracker to store, with its cloth and its learner.
    """
    arrays: list[np.ndarray] = []
    description = {"format": FORMAT, "version": VERSION, "model": _describe(tracker, arrays)}
    with outputs.replacing(path, kinds.MODEL) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        # A bare ZipInfo carries no date, so that equal models make equal files.
        archive.writestr(zipfile.ZipInfo(_DESCRIPTION), json.dumps(description, indent=1))
        for index, values in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w") as stream:
                np.save(stream, values, allow_pickle=False)


def load_model(path: PathLike, custom: Iterable[type] = ()) -> ClothTracker:
    """Read a tracker from a model file that `save_model` or a command such as `jaxsar fit` wrote.

    Args:
        path: The file to read.
        custom: The classes of any modules of your own that the file holds, such as spring laws or forces.
    """
    path, types = readable(path, MAX_MODEL_BYTES), {kind.__name__: kind for kind in (*_STORED_TYPES, *custom)}
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_MODEL_BYTES:
                raise ValueError("it unpacks to more than the limit")
            description = json.loads(archive.read(_DESCRIPTION))
            if description["format"] != FORMAT:
                raise ValueError("its format is another")
            if (version := description["version"]) > VERSION:
                raise _Unsupported(f"has format version {version}, but this jaxsar reads up to {VERSION}; upgrade it")
            tracker = _build(migrate(description["model"], version), archive, types)
        if not isinstance(tracker, ClothTracker):
            raise ValueError("it holds no tracker")
        local = tracker.at(ZERO)
        eqx.filter_eval_shape(lambda: local.forecast(local.init()))
    except _Unsupported as error:
        raise InputError(f"{path} {error}") from None
    except _SIGNS_OF_DAMAGE as error:
        reason = str(error).partition("\n")[0][:150]
        raise InputError(
            f"{path} is damaged or is not a jaxsar model ({reason}); copy it again, or run jaxsar fit"
        ) from None
    return tracker


class _Unsupported(Exception):
    """The file is sound, but needs something that this program lacks."""


_SIGNS_OF_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError, RuntimeError),
    *(ValueError, TypeError, LookupError, AttributeError),
)


def _describe(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, jax.Array | np.ndarray | np.generic | Triangles):
        if not np.isfinite(value).all():
            raise InputError("the model holds numbers that are not finite, so it is not saved")
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, bytes):
        return {"base64": base64.b64encode(value).decode()}
    if dataclasses.is_dataclass(value):
        fields = {field.name: _describe(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__, "fields": fields}
    if isinstance(value, tuple | list):
        return [_describe(item, arrays) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise InputError(f"a model file cannot hold a {type(value).__name__}; use arrays, numbers and Equinox modules")


def _build(description: Any, archive: zipfile.ZipFile, types: dict[str, type]) -> Any:
    if isinstance(description, list):
        return tuple(_build(item, archive, types) for item in description)
    if not isinstance(description, dict):
        return description
    if "base64" in description:
        return base64.b64decode(description["base64"], validate=True)
    if "array" in description:
        values = np.load(io.BytesIO(archive.read(f"{description['array']}.npy")), allow_pickle=False)
        if not np.isfinite(values).all():
            raise ValueError("it holds numbers that are not finite")
        return values
    name = description["type"]
    if name not in types:
        raise _Unsupported(
            f"holds a {name}, which is not part of jaxsar; open it with load_model(path, custom=[{name}])"
        )
    return types[name](**{key: _build(item, archive, types) for key, item in description["fields"].items()})
