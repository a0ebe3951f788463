"""A moving cloth as animated glTF: one morph target for each frame. A long run is several meshes, shown in turn."""

import base64
import struct
from pathlib import Path
from typing import Any, cast

import numpy as np
import pygltflib as gltf
from jaxtyping import Float, Int

from jaxsar.cloth.meshes.mesh import turning_up
from jaxsar.cloth.model import Cloth
from jaxsar.core.errors import InputError
from jaxsar.core.origins import warn_if_far
from jaxsar.io import kinds, outputs
from jaxsar.io.animated import as_motion, corner_uv
from jaxsar.io.files import PathLike

MAX_STORED_POINTS, MAX_FRAMES = 20_000_000, 10_000
_MAX_TARGETS = 256  # in one mesh; Filament takes no more, and Blender keeps a key for each target in each frame
_KINDS = {1: gltf.SCALAR, 2: gltf.VEC2, 3: gltf.VEC3}


def check_gltf(path: PathLike, frames: int = 1, vertices: int = 1) -> None:
    if Path(path).suffix.lower() not in (".glb", ".gltf"):
        raise InputError(f"{path} must end in .glb or .gltf")
    if frames > MAX_FRAMES or frames * vertices > MAX_STORED_POINTS:
        limits = f"{MAX_FRAMES:,} frames and {MAX_STORED_POINTS:,} frames times vertices"
        raise InputError(f"{path} would be over the limits of {limits}; write fewer frames, or USD")


def write_gltf(path: PathLike, cloth: Cloth, times: Any, positions: Any, uv: Any = None) -> None:
    """Write a moving cloth as one animated glTF file, in which y is up, for programs such as Blender.

    Args:
        path: The file to write, whose name ends in `.glb` or `.gltf`.
        cloth: The cloth, which gives the mesh and the axis that points up.
        times: The rising times of the frames in seconds, with the shape `(frames,)`. The animation begins at the first,
            and may have up to 10,000 frames.
        positions: The positions of the nodes in metres, with the shape `(frames, nodes, 3)`.
        uv: The texture coordinates of each corner of each triangle, with the shape `(triangles, 3, 2)`, as a
            `WeldedMesh` has them. Unless given, they span the flat cloth.
    """
    check_gltf(path, *np.shape(positions)[:2])
    times, positions = as_motion(path, cloth, times, positions)
    warn_if_far(positions, "glTF holds float32, so subtract a local origin")
    positions, triangles = positions @ turning_up(cloth.up, "y").T, cloth.mesh.triangles
    nodes, indices, uv = _split_at_seams(cloth, corner_uv(cloth, uv))
    frames = {"POSITION": positions[:, nodes]}
    if len(triangles):
        frames["NORMAL"] = np.stack([_normals(frame, triangles)[nodes] for frame in positions])

    document = _Document()
    texture = None if uv is None else document.add(uv)
    elements = document.add(indices.reshape(-1, 1), gltf.ELEMENT_ARRAY_BUFFER)
    animation, meshes, parts = gltf.Animation(name="simulation"), [], []

    def animate(path: str, keys: np.ndarray, output: int, interpolation: str) -> None:
        target = gltf.AnimationChannelTarget(node=len(parts), path=path)
        animation.channels.append(gltf.AnimationChannel(sampler=len(animation.samplers), target=target))
        moments = document.add(keys[:, None], None)
        animation.samplers.append(gltf.AnimationSampler(input=moments, output=output, interpolation=interpolation))

    starts = np.arange(0, max(len(times) - 1, 1), _MAX_TARGETS - 1)
    for start in starts:
        span = slice(start, start + _MAX_TARGETS)
        first: dict[str, Any] = {name: document.add(values[start]) for name, values in frames.items()}
        targets: list[Any] = [
            {name: document.add(values[frame] - values[start]) for name, values in frames.items()}
            for frame in range(len(times))[span]
        ]
        primitive = gltf.Primitive(
            attributes=gltf.Attributes(**first, TEXCOORD_0=texture),
            indices=elements,
            mode=gltf.TRIANGLES if len(triangles) else gltf.LINES,
            material=0,
            targets=targets,
        )
        animate("weights", times[span], document.identity(len(targets)), "LINEAR")
        if len(starts) > 1:
            # Core glTF cannot hide a node, but it can shrink one to a point.
            animate("scale", times[starts], document.add(np.outer(starts == start, np.ones(3)), None), "STEP")
        name = f"cloth from frame {start}" if start else "cloth"
        parts.append(gltf.Node(mesh=len(meshes), name=name, scale=[0.0] * 3 if start else None))
        meshes.append(gltf.Mesh(primitives=[primitive], name=name))
    matt = gltf.PbrMetallicRoughness(metallicFactor=0.0, roughnessFactor=0.9)
    model = gltf.GLTF2(
        asset=gltf.Asset(generator="jaxsar"),
        scene=0,
        scenes=[gltf.Scene(nodes=list(range(len(parts))))],
        nodes=parts,
        meshes=meshes,
        materials=[gltf.Material(pbrMetallicRoughness=matt, doubleSided=True, name="cloth", alphaCutoff=None)],
        animations=[animation],
        accessors=document.accessors,
        bufferViews=document.views,
        buffers=[gltf.Buffer(byteLength=len(document.data))],
    )
    outputs.write_bytes(
        path, kinds.GLTF, _encoded(model, bytes(document.data), binary=Path(path).suffix.lower() == ".glb")
    )


def _split_at_seams(cloth: Cloth, uv: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Each vertex's node, the vertices of the elements, and each vertex's UV. In glTF a vertex has only one."""
    triangles = cloth.mesh.triangles
    if uv is None:
        return np.arange(cloth.mesh.node_count), triangles if len(triangles) else cloth.mesh.edges, None
    vertices, indices = np.unique(np.c_[triangles.ravel(), uv.reshape(-1, 2)], axis=0, return_inverse=True)
    return vertices[:, 0].astype(int), indices, vertices[:, 1:]


def _normals(positions: Float[np.ndarray, "nodes 3"], triangles: Int[np.ndarray, "triangles 3"]) -> np.ndarray:
    a, b, c = positions[triangles.T]
    faces = np.repeat(np.cross(b - a, c - a), 3, axis=0)
    normals = np.stack([np.bincount(triangles.ravel(), axis, len(positions)) for axis in faces.T], axis=1)
    normals[np.linalg.norm(normals, axis=1) < 1e-20] = 0, 1, 0
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


class _Document:
    def __init__(self) -> None:
        self.data, self.views, self.accessors = bytearray(), [], []

    def add(self, values: np.ndarray, target: int | None = gltf.ARRAY_BUFFER) -> int:
        whole = values.dtype.kind in "iu"
        values = values.astype("<u4" if whole else "<f4")
        accessor = gltf.Accessor(
            bufferView=self._view(values, target),
            componentType=gltf.UNSIGNED_INT if whole else gltf.FLOAT,
            count=len(values),
            type=_KINDS[values.shape[1]],
            min=values.min(axis=0).tolist(),
            max=values.max(axis=0).tolist(),
        )
        self.accessors.append(accessor)
        return len(self.accessors) - 1

    def identity(self, size: int) -> int:
        """The weights, which show target k alone at frame k. Sparse storage keeps the file linear in the frames."""
        places = self._view((np.arange(size) * (size + 1)).astype("<u4"), None)
        sparse = gltf.Sparse(
            count=size,
            indices=gltf.AccessorSparseIndices(bufferView=places, componentType=gltf.UNSIGNED_INT),
            values=gltf.AccessorSparseValues(bufferView=self._view(np.ones(size, "<f4"), None)),
        )
        self.accessors.append(
            gltf.Accessor(componentType=gltf.FLOAT, count=size**2, type=gltf.SCALAR, sparse=sparse, byteOffset=None)
        )
        return len(self.accessors) - 1

    def _view(self, values: np.ndarray, target: int | None) -> int:
        self.views.append(gltf.BufferView(buffer=0, byteOffset=len(self.data), byteLength=values.nbytes, target=target))
        self.data += values.tobytes()
        return len(self.views) - 1


def _encoded(model: gltf.GLTF2, data: bytes, binary: bool) -> bytes:
    """One file that holds its buffer too."""
    if not binary:
        model.buffers[0].uri = "data:application/octet-stream;base64," + base64.b64encode(data).decode()
    text = model.gltf_to_json(separators=(",", ":"), indent=cast(Any, None)).encode()
    if not binary:
        return text
    text += b" " * (-len(text) % 4)
    chunks = struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", len(data), b"BIN\0") + data
    return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks
