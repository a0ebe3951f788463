import numpy as np
import pytest
from helpers import command

import jaxsar

Usd, UsdGeom = (pytest.importorskip(f"pxr.{name}") for name in ("Usd", "UsdGeom"))
REST = jaxsar.hanging_grid([0, 0.5], [0, 0.3, 0.6], up="z")


@pytest.mark.parametrize("name", ["cloth.usdc", "cloth.USDA", "cloth.usd"])
def test_a_long_run_on_a_map_reads_back_with_its_times_and_its_uvs(tmp_path, name):
    cloth, times = jaxsar.Cloth.grid(REST, (3, 2), up="z"), 5 + np.arange(10_500) / 120
    positions = REST + np.sin(times)[:, None, None] + [500_000, 4_000_000, 0]
    for _ in range(2):
        jaxsar.write_usd(tmp_path / name, cloth, times, positions)
    stage = Usd.Stage.Open(str(tmp_path / name))
    mesh, rate = UsdGeom.Mesh(stage.GetDefaultPrim()), stage.GetTimeCodesPerSecond()
    assert (UsdGeom.GetStageUpAxis(stage), UsdGeom.GetStageMetersPerUnit(stage), rate) == ("Z", 1, 120)
    shift = np.array(mesh.GetLocalTransformation())[3, :3]
    np.testing.assert_allclose(mesh.GetPointsAttr().Get(10_400.0) + shift, positions[10_400], rtol=0, atol=1e-6)
    corners, uv = np.array(mesh.GetFaceVertexIndicesAttr().Get()), UsdGeom.PrimvarsAPI(mesh).GetPrimvar("st").Get()
    np.testing.assert_allclose(uv, REST[corners][:, ::2] / [0.5, 0.6] + [0, 1], atol=1e-6)
    assert [each.name for each in tmp_path.iterdir()] == [name]


def test_the_command_writes_a_rope_as_curves_and_as_a_page(tmp_path):
    (tmp_path / "c.toml").write_text("shape = { rows = 4, columns = 1 }\nrun = { duration = 0.1, release_angle = 1 }")
    flags = "--out", tmp_path / "t.csv", "--usd", tmp_path / "r.usdc", "--animation", tmp_path / "r.html"
    assert command("simulate", tmp_path / "c.toml", *flags) == 0
    stage = Usd.Stage.Open(str(tmp_path / "r.usdc"))
    points = UsdGeom.BasisCurves(stage.GetDefaultPrim()).GetPointsAttr().Get(10.0)
    np.testing.assert_allclose(
        points, jaxsar.read_take(tmp_path / "t.csv").positions[10, [0, 1, 1, 2, 2, 3]], atol=1e-5
    )
    assert "<canvas" in (tmp_path / "r.html").read_text()
