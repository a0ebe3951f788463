"""The poses of a glTF scene's triangles, under its node transforms, morph targets and skins."""

import base64
import struct
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pygltflib as gltf
from jaxtyping import Float, Int
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation, Slerp

from jaxsar.core.errors import InputError, naming
from jaxsar.io.files import PathLike, readable
from jaxsar.io.obj_file import MAX_TRIANGLES

MAX_POSED_POINTS = 50_000_000
_MAX_BYTES = 1_000_000_000
_TYPES = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}
_COMPRESSIONS = {"KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_meshopt_compression"}
_AT_REST = {"translation": (0, 0, 0), "rotation": (0, 0, 0, 1), "scale": (1, 1, 1)}
Matrices = Float[np.ndarray, "poses 4 4"]


def read_gltf_poses(
    path: PathLike, rate: float
) -> tuple[Float[np.ndarray, "poses vertices 3"], Int[np.ndarray, "triangles 3"]]:
    data = (path := readable(path, _MAX_BYTES)).read_bytes()
    with naming(path):
        try:
            model = (
                gltf.GLTF2.load_from_bytes(data)
                if data[:4] == b"glTF"
                else gltf.GLTF2.gltf_from_json(data.decode("utf-8-sig"))
            )
            return _Scene(model, path.parent, rate).poses()
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, OSError, RecursionError, struct.error):
            raise InputError("it is damaged or is not glTF 2; export it again") from None


class _Scene:
    def __init__(self, model: Any, folder: Path, rate: float) -> None:
        if _COMPRESSIONS & set(model.extensionsRequired):
            raise InputError("its meshes are compressed; export it again without compression")
        self._model, self._buffers = model, [_buffer(model, each.uri, folder) for each in model.buffers]
        self._parents = {child: number for number, node in enumerate(model.nodes) for child in node.children}
        self._channels = {
            (channel.target.node, channel.target.path): animation.samplers[channel.sampler]
            for animation in model.animations[:1]
            for channel in animation.channels
        }
        self._duration = max((self._read(each.input).max() for each in self._channels.values()), default=0)
        self._rate, self._matrices = rate, {}

    def poses(self) -> tuple[np.ndarray, np.ndarray]:
        model = self._model
        shown = (
            list(model.scenes[model.scene or 0].nodes)
            if model.scenes
            else sorted(set(range(len(model.nodes))) - set(self._parents))
        )
        for number in shown:
            shown += [child for child in model.nodes[number].children if child not in shown]
        nodes = [number for number in shown if model.nodes[number].mesh is not None]
        parts = [
            (node, each)
            for node in nodes
            for each in model.meshes[model.nodes[node].mesh].primitives
            if each.mode in (None, 4, 5, 6)
        ]
        if not parts:
            raise InputError("it has no triangles; export the body with its mesh")
        sizes = [model.accessors[each.attributes.POSITION].count for _, each in parts]
        count = np.ceil(self._duration * self._rate - 1e-3) + 1
        if not count * sum(sizes) <= MAX_POSED_POINTS:
            raise InputError(f"it has over {MAX_POSED_POINTS:,} poses times vertices; simplify it, or lower the rate")
        self._times = np.arange(count) / self._rate
        firsts = np.cumsum([0, *sizes])
        triangles = np.concatenate(
            [first + self._triangles(each, size) for (_, each), first, size in zip(parts, firsts, sizes, strict=False)]
        )
        if len(triangles) > MAX_TRIANGLES:
            raise InputError(f"it has more than the limit of {MAX_TRIANGLES:,} triangles; simplify it")
        return np.concatenate([self._posed(*each) for each in parts], axis=1), triangles

    def _triangles(self, primitive: Any, size: int) -> np.ndarray:
        order = np.arange(size) if primitive.indices is None else self._read(primitive.indices)[:, 0].astype(int)
        if order.max() >= size:
            raise ValueError("a triangle names a vertex that is missing")
        if primitive.mode in (None, gltf.TRIANGLES):
            return order.reshape(-1, 3)
        starts = order[:-2] if primitive.mode == gltf.TRIANGLE_STRIP else np.full(len(order) - 2, order[0])
        return np.stack([starts, order[1:-1], order[2:]], axis=1)

    def _posed(self, number: int, primitive: Any) -> Float[np.ndarray, "poses vertices 3"]:
        node, attributes = self._model.nodes[number], vars(primitive.attributes)
        points = np.tile(self._read(attributes["POSITION"]), (len(self._times), 1, 1))
        targets = [each if isinstance(each, dict) else vars(each) for each in primitive.targets or []]
        usual = getattr(node, "weights", None) or self._model.meshes[node.mesh].weights or [0] * len(targets)
        for target, weights in zip(targets, self._value(number, "weights", usual).T, strict=True):
            if target.get("POSITION") is not None and len(poses := np.flatnonzero(weights)):
                points[poses] += weights[poses, None, None] * self._read(target["POSITION"])
        if node.skin is None:
            return points @ self._matrix(number)[:, :3, :3].swapaxes(1, 2) + self._matrix(number)[:, None, :3, 3]
        # A skinned mesh follows its joints alone, and not its own node.
        skin = self._model.skins[node.skin]
        joints = np.stack([self._matrix(each) for each in skin.joints], axis=1)[:, :, :3]
        if skin.inverseBindMatrices is not None:
            joints = joints @ self._read(skin.inverseBindMatrices).reshape(-1, 4, 4).swapaxes(1, 2)[: len(skin.joints)]
        sets = [
            name.removeprefix("JOINTS")
            for name, each in attributes.items()
            if name.startswith("JOINTS_") and each is not None
        ]
        bones, shares = (
            np.hstack([self._read(attributes[kind + each]) for each in sets]) for kind in ("JOINTS", "WEIGHTS")
        )
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-12)
        for pose, matrices in zip(points, joints, strict=True):
            blend = np.einsum("vb,vbij->vij", shares, matrices[bones.astype(int)])
            pose[:] = np.einsum("vij,vj->vi", blend[..., :3], pose) + blend[..., 3]
        return points

    def _matrix(self, number: int) -> Matrices:
        if number not in self._matrices:
            node, own = self._model.nodes[number], np.tile(np.eye(4), (len(self._times), 1, 1))
            shift, turn, scale = (
                self._value(number, name, getattr(node, name) or rest) for name, rest in _AT_REST.items()
            )
            own[:, :3, :3], own[:, :3, 3] = Rotation.from_quat(turn).as_matrix() * scale[:, None], shift
            own = own @ np.reshape(node.matrix, (4, 4)).T if node.matrix else own
            self._matrices[number] = self._matrix(self._parents[number]) @ own if number in self._parents else own
        return self._matrices[number]

    def _value(self, node: int, name: str, usual: Any) -> Float[np.ndarray, "poses size"]:
        if (sampler := self._channels.get((node, name))) is None:
            return np.tile(np.array(usual, float), (len(self._times), 1))
        keys = self._read(sampler.input)[:, 0]
        values, times = (
            self._read(sampler.output).reshape(len(keys), -1, len(usual)),
            self._times.clip(keys[0], keys[-1]),
        )
        if len(keys) == 1 or sampler.interpolation == "STEP":
            return values[np.searchsorted(keys, times + 1e-6) - 1, values.shape[1] // 2]
        if sampler.interpolation == "CUBICSPLINE":
            # A key's slope on leaving may differ from that on arriving.
            key = np.minimum(np.searchsorted(keys, times, "right"), len(keys) - 1)
            span, before, after = (keys[key] - keys[key - 1])[:, None], values[key - 1], values[key]
            t = (times - keys[key - 1])[:, None] / span
            bends = span * t * (1 - t) * ((1 - t) * before[:, 2] - t * after[:, 0])
            return before[:, 1] + t**2 * (3 - 2 * t) * (after[:, 1] - before[:, 1]) + bends
        if name == "rotation":
            return Slerp(keys, Rotation.from_quat(values[:, 0]))(times).as_quat()
        return make_interp_spline(keys, values[:, 0], k=1)(times)

    def _read(self, number: int) -> Float[np.ndarray, "count width"]:
        accessor = self._model.accessors[number]
        kind, shape = np.dtype(_TYPES[accessor.componentType]), (accessor.count, _WIDTHS[accessor.type])
        if accessor.count * shape[1] > 3 * MAX_POSED_POINTS:
            raise ValueError("an array is too large")
        values = np.zeros(shape) if accessor.bufferView is None else self._viewed(accessor, kind, shape).astype(float)
        if sparse := accessor.sparse:
            rows = self._viewed(sparse.indices, np.dtype(_TYPES[sparse.indices.componentType]), (sparse.count, 1))
            values[rows[:, 0]] = self._viewed(sparse.values, kind, (sparse.count, shape[1]))
        return np.maximum(values / np.iinfo(kind).max, -1) if accessor.normalized else values

    def _viewed(self, part: Any, kind: np.dtype, shape: tuple[int, int]) -> np.ndarray:
        view = self._model.bufferViews[part.bufferView]
        strides = view.byteStride or kind.itemsize * shape[1], kind.itemsize
        return np.ndarray(
            shape, kind, self._buffers[view.buffer], (view.byteOffset or 0) + (part.byteOffset or 0), strides
        )


def _buffer(model: Any, uri: str | None, folder: Path) -> bytes:
    if uri is None:
        return model.binary_blob()
    if uri.startswith("data:"):
        return base64.b64decode(uri.partition(",")[2])
    return readable(folder / unquote(uri), _MAX_BYTES).read_bytes()
