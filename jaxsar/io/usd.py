"""A moving cloth as Universal Scene Description, whose time samples suit a run of any length."""

from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from jaxsar.cloth.model import Cloth
from jaxsar.core.errors import InputError
from jaxsar.core.extras import needing
from jaxsar.core.origins import local_origin
from jaxsar.io import kinds, outputs
from jaxsar.io.animated import as_motion, corner_uv
from jaxsar.io.files import PathLike

_ROPE_WIDTH = 0.01


def check_usd(path: PathLike) -> list[Any]:
    """It gives OpenUSD's modules, which have no types."""
    if Path(path).suffix.lower() not in kinds.USD.suffixes:
        raise InputError(f"{path} must end in .usdc, .usd or .usda")
    with needing("usd"):
        return [import_module(f"pxr.{name}") for name in ("Gf", "Sdf", "Usd", "UsdGeom")]


def write_usd(path: PathLike, cloth: Cloth, times: Any, positions: Any, uv: Any = None) -> None:
    """Write a moving cloth as one USD file, for programs such as Blender and Houdini. It needs the `usd` extra.

    Args:
        path: The file to write, whose name ends in `.usdc` or `.usd` or, for text, in `.usda`.
        cloth: The cloth, which gives the mesh and the axis that points up. A rope becomes curves.
        times: The rising times of the frames in seconds, with the shape `(frames,)`. The animation begins at the first.
        positions: The positions of the nodes in metres, with the shape `(frames, nodes, 3)`.
        uv: The texture coordinates of each corner of each triangle, with the shape `(triangles, 3, 2)`, as a
            `WeldedMesh` has them. Unless given, they span the flat cloth.
    """
    vectors, types, usd, geometry = check_usd(path)
    (times, positions), uv = as_motion(path, cloth, times, positions), corner_uv(cloth, uv)
    rate = float(f"{1 / np.median(np.diff(times)):.4g}") if len(times) > 1 else 24.0
    codes, stage, triangles = (rate * times).round(3), usd.Stage.CreateInMemory(), cloth.mesh.triangles
    geometry.SetStageUpAxis(stage, cloth.up.upper())
    geometry.SetStageMetersPerUnit(stage, 1.0)
    stage.SetTimeCodesPerSecond(rate)
    stage.SetFramesPerSecond(rate)
    stage.SetStartTimeCode(0.0)
    stage.SetEndTimeCode(float(codes[-1]))
    if len(triangles):
        shape, nodes = geometry.Mesh.Define(stage, "/cloth"), slice(None)
        shape.CreateFaceVertexCountsAttr([3] * len(triangles))
        shape.CreateFaceVertexIndicesAttr(triangles.ravel())
        shape.CreateSubdivisionSchemeAttr("none")
        shape.CreateDoubleSidedAttr(True)
    else:
        shape, nodes = geometry.BasisCurves.Define(stage, "/cloth"), cloth.mesh.edges.ravel()
        shape.CreateTypeAttr("linear")
        shape.CreateCurveVertexCountsAttr([2] * len(cloth.mesh.edges))
        shape.CreateWidthsAttr([_ROPE_WIDTH])
        shape.SetWidthsInterpolation("constant")
    if uv is not None:
        places = geometry.PrimvarsAPI(shape).CreatePrimvar("st", types.ValueTypeNames.TexCoord2fArray, "faceVarying")
        places.Set(((0, 1) + (1, -1) * uv.reshape(-1, 2)).astype(np.float32))
    # Points are float32, and a transform is float64.
    origin = np.array(local_origin(positions))
    shape.AddTranslateOp().Set(vectors.Vec3d(*origin.tolist()))
    for code, frame in zip(codes.tolist(), positions, strict=True):
        points = (frame[nodes] - origin).astype(np.float32)
        shape.GetPointsAttr().Set(points, code)
        shape.GetExtentAttr().Set(np.array([points.min(axis=0), points.max(axis=0)]), code)
    stage.SetDefaultPrim(shape.GetPrim())
    with outputs.replacing(path, kinds.USD) as scratch:
        stage.GetRootLayer().Export(str(scratch))
