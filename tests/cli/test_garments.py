import re
import socket

import numpy as np
import pytest
from helpers import command
from PIL import Image
from pythonosc.osc_message import OscMessage
from wardrobe import SKIRT, noisy, twirl, write_obj

import jaxsar
from jaxsar.experiments import demo_costume

TIMES, NODES = twirl()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The mesh is in centimetres, and so is its pattern. The take begins in motion."""
    folder = tmp_path_factory.mktemp("garment")
    mesh = write_obj(folder / "skirt.obj", scale=100, uv_scale=150), "--garment-unit", "cm"
    assert command("place", *mesh, "--out", folder / "places.png") == 0
    vertices = [int(vertex) for (vertex,) in jaxsar.read_places(folder / "places.csv").values()]
    jaxsar.write_take(folder / "take.csv", take := noisy(TIMES, NODES[:, vertices]))
    jaxsar.write_take(folder / "pose.csv", take[150:160])
    places = "--places", folder / "places.csv"
    assert command("fit", folder / "pose.csv", "--garment", *mesh, *places, "--out", folder / "skirt.jaxsar") == 0
    return folder


def test_the_forecast_meshes_are_the_garment_with_its_own_uvs(folder, tmp_path):
    assert np.asarray(Image.open(folder / "places.png")).std() > 10
    model = "--model", folder / "skirt.jaxsar"
    assert command("project", folder / "take.csv", *model, "--meshes", tmp_path / "meshes", "--rate", 2) == 0
    given, written = (
        jaxsar.read_mesh(folder / "skirt.obj", unit="cm"),
        jaxsar.read_mesh(tmp_path / "meshes/cloth_000005.obj"),
    )
    np.testing.assert_array_equal(written.triangles, given.triangles)
    np.testing.assert_allclose(written.uv, given.uv, atol=1e-5)
    truth = jaxsar.Take(TIMES, NODES).at(np.array([2.075]))[0]
    assert np.linalg.norm(written.positions - truth, axis=1).mean() < 0.006


def test_the_stage_takes_the_true_nodes_and_the_forecast_halves_the_slip(folder, tmp_path, capsys):
    np.savez(tmp_path / "truth.npz", time=TIMES[::20], surface=NODES[::20])
    stage = "stage", folder / "take.csv", "--model", folder / "skirt.jaxsar"
    assert command(*stage, "--truth", tmp_path / "truth.npz") == 0
    static, late, forecast = map(float, re.findall(r"([\d.]+) +[\d.]+ +[\d.]+ +[\d.]+ %", capsys.readouterr().out))
    assert forecast < 0.3 * late < 0.3 * static
    assert command(*stage, "--truth", folder / "take.csv") != 0
    assert "all 432 nodes" in capsys.readouterr().err


@pytest.mark.optimised
def test_osc_sends_the_mesh(folder):
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        osc = "--osc", receiver.getsockname()[1], "--osc-layout", "plain", "--duration", 0.5
        assert command("live", folder / "take.csv", "--model", folder / "skirt.jaxsar", *osc) == 0
        receiver.setblocking(False)
        heard = {}
        while "vertices/5" not in heard or "triangles/9" not in heard:
            message = OscMessage(receiver.recv(2000))
            heard.setdefault(message.address.removeprefix("/jaxsar/cloth/main/"), message.params)

    def joined(name, parts, skipped):
        return np.concatenate([heard[f"{name}/{part}"][skipped:] for part in range(parts)])

    assert heard["layout"][:3] == [60, 450, 1]
    corners = joined("triangles", 10, 1).reshape(-1, 3)
    np.testing.assert_allclose(joined("uv", 4, 1).reshape(-1, 2)[corners], SKIRT.uv, atol=1e-5)
    surface = jaxsar.Surface.of(jaxsar.load_model(folder / "skirt.jaxsar").cloth)
    np.testing.assert_allclose(
        joined("vertices", 6, 2), surface(joined("markers", 1, 2).reshape(-1, 3)).ravel(), atol=1e-4
    )


def test_a_wrong_unit_is_named_and_leaves_nothing(folder, tmp_path, capsys):
    fit = "fit", folder / "take.csv", "--garment", folder / "skirt.obj", "--out", tmp_path / "model.jaxsar"
    for flags, words in (((), "--garment-unit"), (("--garment-unit", "mm"), "does not fit")):
        assert command(*fit, *flags) != 0
        assert words in " ".join(capsys.readouterr().err.split())
    assert not list(tmp_path.glob("model*"))


@pytest.mark.parametrize(
    ("text", "places"),
    [
        ("marker,vertex\nhem 1,7\n", {"hem 1": (7,)}),
        ("\ufeffMy skirt\r\n\r\nU;V;Marker;Note\r\n0,25;0,75;säum;left\r\n", {"säum": (0.25, 0.25)}),
        ("marker\tx\ty\tz\n'=a\t1\t-2\t3e-1\n", {"=a": (1, -2, 0.3)}),
        ("marker,vertex\na,1\na,2\n", "line 3: marker a has a place already"),
        ("marker,vertex\na,1.000\n", "not a plain whole number"),
        ("marker,u,v\na,,1\n", "not made of numbers"),
        ("marker,u,v\na,0,5,0,5\n", "5 cells where the header has 3"),
        ("marker,vertex,u,v\na,1,0,0\n", "keep one"),
        ("name,place\na,1\n", "needs a header"),
    ],
)
def test_tables_of_places(tmp_path, text, places):
    (path := tmp_path / "places.csv").write_bytes(text.encode())
    if isinstance(places, dict):
        assert jaxsar.read_places(path) == places
    else:
        with pytest.raises(jaxsar.InputError, match=places):
            jaxsar.read_places(path)


@pytest.mark.optimised
def test_the_demo_of_a_costume_writes_what_fit_takes(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(demo_costume, "SECONDS", 1.5)
    monkeypatch.setattr(demo_costume, "NODES", (6, 28))
    assert command("demo", "--costume", "--out", tmp_path) == 0
    static, late, forecast = map(float, re.findall(r"([\d.]+) +[\d.]+ +[\d.]+ +[\d.]+ %", capsys.readouterr().out))
    assert forecast < late < static
    assert Image.open(tmp_path / "costume/stage.gif").n_frames > 5
    take, mesh = jaxsar.read_take(tmp_path / "costume/markers.csv"), jaxsar.read_mesh(tmp_path / "costume/skirt.obj")
    assert jaxsar.find_layout(take, garment=mesh).takes[0].marker_count == 60
