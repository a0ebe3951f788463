from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
import trimesh
from helpers import command
from matplotlib.path import Path as Polygon
from PIL import Image
from scipy.spatial import KDTree
from studio import FINE, FRONT, LENS, SHEET, SIDE, depths, plain, rippling, rms, truth

import jaxsar
from jaxsar.cloth.topology import sheet_uv

TIMES, NAMES = np.arange(60) / 30, ["--depth", "--camera", "front.yml", "--frame-rate", "30"]
TRACK = ["track", "film", *NAMES, "--size", "0.48x0.6", "--grid", "6x5", "--out", "ahead.csv"]
OUTLINES = {
    "pennant": [(0, 0), (48, 0), (24, 60)],
    "swallowtail": [(0, 0), (0, 60), (24, 38), (48, 60), (48, 0)],
    "shirt": [(0, 0), (48, 0), (48, 16), (38, 16), (38, 60), (10, 60), (10, 16), (0, 16)],
    "shield": [(24 + 24 * np.cos(turn), 60 * np.sin(turn)) for turn in np.linspace(0, np.pi, 25)],
}


def cut_out(name, flat):
    return flat[Polygon(OUTLINES[name]).contains_points(100 * flat[:, :2])]


def block(low, high):
    return np.stack(np.meshgrid(*(np.arange(a, b + 1e-6, 0.0015) for a, b in zip(low, high, strict=True))), -1).reshape(
        -1, 3
    )


def follow(pictures, times=TIMES, sheet=SHEET, cameras=(FRONT,)):
    reconstructor = jaxsar.DepthReconstructor(sheet, cameras)
    return [reconstructor.see(time, pictures(time)) for time in times]


def errors(found):
    return np.array([rms(each.positions - truth([each.time])[0]) for each in found])


def test_a_bent_cloth_is_found_and_each_node_keeps_its_place():
    found = follow(lambda time: [plain(time)], TIMES[20:])
    assert errors(found).max() < 0.004 and all(each.seen.all() for each in found)


@pytest.mark.parametrize("wall", [0.0, 3.0])
def test_a_bar_and_the_furniture_are_not_taken_for_the_cloth(wall):
    top_left, top_right = truth([0.5])[0, [0, 4]]
    bar = block(top_left + np.array([-0.2, 0.001, 0]), top_right + np.array([0.2, 0.02, 0.002]))
    board = block(top_right + np.array([0.1, -0.55, -0.5]), top_right + np.array([0.5, -0.1, -0.5]))
    found = follow(lambda time: [depths(FRONT, bar, board, rippling(FINE, time), wall=wall)], TIMES[15:20])
    assert errors(found).max() < 0.005


def test_it_follows_behind_an_arm_and_says_what_a_body_hides():
    def before(width):
        low = truth([0])[0, -1] + [-0.12, -0.2, 0.4]
        return lambda time: [
            depths(FRONT, *[block(low, low + np.array([width, 1, 0]))] * bool(time), rippling(FINE, time))
        ]

    behind_an_arm, behind_a_body = (follow(before(width), TIMES[:12]) for width in (0.06, 0.3))
    assert errors(behind_an_arm).max() < 0.005 and behind_an_arm[-1].seen.all()
    last = behind_a_body[-1]
    assert last.seen.reshape(6, 5)[:, 0].all() and not last.seen[-1]
    assert np.linalg.norm(last.positions - truth([last.time])[0], axis=1)[last.seen].max() < 0.03


def test_the_covariance_covers_the_error_of_a_hidden_part():
    reconstructor, squares, variances = jaxsar.DepthReconstructor(SHEET, [FRONT]), [], []
    for time in TIMES[15:]:
        picture = plain(time).copy()
        picture[190 if time > 0.6 else 999 :] = 0.5
        squares.append(np.square(reconstructor.see(time, [picture]).positions - truth([time])[0]).sum(axis=1))
        variances.append(np.trace(reconstructor.covariances(), axis1=1, axis2=2))
    by_row = np.sqrt(np.mean(np.reshape([squares[15:], variances[15:]], (2, -1, 6, 5)), axis=(1, 3)))
    assert 0.5 < by_row[0, -1] / by_row[1, -1] < 1.2 and by_row[1, -1] > 8 * by_row[1, 0]


def test_a_shape_that_was_folded_away_is_unfolded():
    reconstructor = jaxsar.DepthReconstructor(SHEET, [FRONT])
    reconstructor.see(0, [plain(0.0)])
    folded = truth([0])[0].reshape(6, 5, 3)[:, [0, 1, 2, 3, 2]].reshape(-1, 3)
    reconstructor._belief = reconstructor._belief._replace(positions=folded.T.astype(np.float32))
    misses = [rms(reconstructor.see(time, [plain(0.0)]).positions - truth([0])[0]) for time in TIMES[1:20]]
    assert misses[8] > 0.05 and misses[-1] < 0.004


def test_a_cloth_that_leaves_is_lost_and_is_found_again_elsewhere():
    def pictures(time):
        return [
            depths(FRONT, rippling(FINE, time) + (0 if time < 0.1 else [9, 0, 0] if time < 0.5 else [0.2, 0, -0.3]))
        ]

    found = follow(pictures, TIMES[:17])
    assert not any(each.seen.any() for each in found[3:15]) and not found[14].found
    assert rms(found[15].positions - truth([0.5])[0] - [0.2, 0, -0.3]) < 0.005


@pytest.mark.parametrize("factors", [(1.12, 1.12), (0.88, 0.88), (0.88, 1), (1.25, 0.8)])
def test_a_wrong_size_is_refused(factors):
    sheet = jaxsar.Sheet(SHEET.grid, np.multiply(SHEET.size, factors))
    reconstructor = jaxsar.DepthReconstructor(sheet, [FRONT])
    assert not reconstructor.see(0, [plain(0.0)]).found and "check that size" in reconstructor.refusal


@pytest.mark.parametrize("name", OUTLINES)
def test_a_cloth_is_found_and_followed_by_its_outline(name):
    sheet = jaxsar.Sheet(SHEET.grid, SHEET.size, OUTLINES[name])
    within, times = cut_out(name, FINE), TIMES[20:35]
    found = follow(lambda time: [depths(FRONT, rippling(within, time))], times, sheet)
    weights = sheet.weights((probes := within[::97])[:, :2] / SHEET.size)
    assert max(rms(weights @ each.positions - rippling(probes, each.time)) for each in found) < 0.006
    assert not follow(lambda time: [plain(time)], TIMES[:1], sheet)[0].found


@pytest.mark.parametrize("corners", [[(0, 0), (1, 1)], [(0, 0), (9, 0), (0, 9), (1, 9)], [(0, 0), (1, 1), (2, 2)]])
def test_an_outline_that_encloses_nothing_or_crosses_itself_is_refused(corners):
    with pytest.raises(jaxsar.InputError, match="an outline"):
        jaxsar.Sheet(SHEET.grid, SHEET.size, corners)


def test_a_model_keeps_the_outline_and_no_light_goes_beyond_it(film, opengl):
    for index, time in enumerate(TIMES[:30]):
        picture = depths(FRONT, rippling(cut_out("pennant", FINE), time / 15))
        Image.fromarray(np.round(1e3 * picture).astype(np.uint16)).save(f"film/{index}.png", compress_level=0)
    Path("quick.toml").write_text("[fit]\nsteps = 0\nheld_back = 0")
    assert command("fit", *TRACK[1:-1], "cloth.jaxsar", "--config", "quick.toml", "--outline", "0,0,48,0,24,60") == 0
    jaxsar.save_projector("lens.toml", FRONT)
    flags = "--projector", "lens.toml", "--texture", "white", "--rate", 5, "--delay", 0, "--out", "light.mp4"
    assert command("project", "film", *NAMES, "--model", "cloth.jaxsar", *flags) == 0
    lit = list(jaxsar.read_video("light.mp4", grey=True))[-1].picture > 128
    wall = depths(FRONT, rippling(cut_out("pennant", FINE), 0.8 / 15)) > 2
    assert (lit & wall).sum() < 0.02 * lit.sum() and lit.sum() > 0.45 * np.prod(SHEET.size) * (520 / 1.38) ** 2


def test_two_cameras_may_take_turns():
    found = follow(
        lambda time: [plain(time, camera) if round(30 * time) % 2 == camera else None for camera in (0, 1)],
        TIMES[:8],
        cameras=(FRONT, SIDE),
    )
    assert errors(found).max() < 0.005


def test_the_filter_takes_a_batch_of_depth_pictures(precision):
    shapes = jaxsar.ShapeFilter(SHEET, [FRONT], bend=0.2)
    seen = jaxsar.DepthPictures((np.stack([plain(0.0), plain(1.0)]),))
    found = jax.vmap(shapes.start)(truth([0, 1]) + 0.015, seen)[0].positions
    assert found.dtype == precision and rms(found.mT - truth([0, 1])) < 0.004


def test_whole_millimetres_are_not_taken_for_metres():
    with pytest.raises(jaxsar.InputError, match="holds metres"):
        jaxsar.DepthReconstructor(SHEET, [FRONT]).see(0, [(1e3 * plain(0.0)).astype(np.uint16)])


@pytest.fixture
def film(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxsar.save_camera("front.yml", FRONT)
    Path("film").mkdir()

    def write(times):
        for index, time in enumerate(times):
            Image.fromarray(np.round(1e3 * plain(time)).astype(np.uint16)).save(f"film/{index}.png", compress_level=0)

    return write


def test_a_folder_of_depth_is_forecast_and_fitted(film):
    film(TIMES)
    Path("quick.toml").write_text("[fit]\nsteps = 0\nheld_back = 0")
    assert command(*TRACK, "--overlay", "found.mp4") == 0
    assert len(list(jaxsar.read_video("found.mp4"))) == len(TIMES)
    ahead = truth(TIMES + 0.075)[30:]
    assert rms(jaxsar.read_take("ahead.csv").positions[30:] - ahead) < 0.4 * rms(truth(TIMES)[30:] - ahead)
    assert command("fit", *TRACK[1:-1], "cloth.jaxsar", "--config", "quick.toml") == 0
    assert command("track", "film", *NAMES, "--model", "cloth.jaxsar", "--out", "fitted.csv") == 0
    assert rms(jaxsar.read_take("fitted.csv").positions[30:] - ahead) < 0.4 * rms(truth(TIMES)[30:] - ahead)


@pytest.mark.parametrize("suffix", ["ply", "npy"])
def test_a_folder_of_sparse_point_clouds_is_a_film(film, suffix):
    for index, time in enumerate(times := TIMES[15:22]):
        cloud = rippling(FINE[np.random.default_rng(index).choice(len(FINE), 8000)], time)
        path = f"film/{index}.{suffix}"
        trimesh.PointCloud(cloud).export(path) if suffix == "ply" else np.save(path, cloud)
    assert command(*TRACK, "--horizon", 0) == 0
    assert rms(jaxsar.read_take("ahead.csv").positions - truth(times)) < 0.005


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("0.npy", lambda path: np.save(path, 1e3 * rippling(FINE, 0)), "give them in metres"),
        ("0.npy", lambda path: np.save(path, FINE[:, :2]), "an x, a y and a z"),
        ("0.npy", lambda path: path.write_bytes(b"1 2 3"), "is damaged"),
        ("0.ply", lambda path: path.write_bytes(trimesh.PointCloud(FINE).export(file_type="ply")[:999]), "is damaged"),
    ],
)
def test_a_bad_cloud_is_named(film, capsys, name, write, message):
    write(Path("film", name))
    assert command(*TRACK) != 0 and message in capsys.readouterr().err


def test_a_fabric_is_identified_from_a_tilted_camera_that_was_never_placed(film, monkeypatch, capsys):
    """The search is cut off, and what it is given is checked."""
    film(np.zeros(12))
    jaxsar.save_camera("front.yml", LENS)
    line = ["identify", *TRACK[1:-1], "fabric.toml"]
    assert command(*line) != 0 and "needs a camera that is placed" in capsys.readouterr().err
    monkeypatch.setattr(jaxsar, "identify_fabric", search := mock.Mock(side_effect=jaxsar.InputError("cut off")))
    assert command(*line, "--mesh", "9x9") != 0 and "cut off" in capsys.readouterr().err
    markers, (take,), _ = search.call_args.args
    assert markers.pinned == (0, 1, 2, 3, 4) and markers.up == "y" and search.call_args.kwargs["hem"] == 0
    misses = take.positions - truth([0])
    assert rms(misses - misses.mean(axis=(0, 1))) < 0.004


def test_a_folder_stands_in_for_a_live_depth_camera(film):
    film(TIMES[:30])
    assert command("live", *TRACK[1:-2], "--record", "take.csv") == 0
    take = jaxsar.read_take("take.csv")
    assert rms(take.positions[-1] - truth(TIMES[29:30])) < 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda line: [*line[:5], *line[7:]], "give their frame rate"),
        (lambda line: [*line[:3], *line[5:]], "needs --camera"),
        (lambda line: [*line, "--corners", "0,0,9,0,9,9,0,9"], "--corners is not for --depth"),
        (lambda line: ["track", "film/0.png", *line[2:]], "is no folder"),
        (lambda line: Image.new("L", FRONT.size).save("film/1.png") or line, "1.png is no depth picture"),
        (lambda line: Path("film/1.png").write_text("torn") and line, "1.png is damaged"),
        (lambda line: Image.new("I;16", FRONT.size).save("film/0.png") or line, "no cloth was found"),
    ],
)
def test_bad_depth_is_named(film, capsys, change, message):
    film(TIMES[:1])
    assert command(*change(TRACK)) != 0 and message in capsys.readouterr().err
    assert not Path("ahead.csv").exists()


def test_the_surface_of_a_real_cloth_passes_through_its_cloud(recordings):
    folder, sheet = recordings / "printed-cloth", jaxsar.Sheet((9, 9), (0.557, 0.553))
    reconstructor = jaxsar.DepthReconstructor(sheet, [jaxsar.load_camera(folder / "depth.yml")])
    take, stored = jaxsar.reconstruct(reconstructor, [folder / "depth"], frame_rate=30), np.load(folder / "truth.npz")
    surface = sheet.weights(sheet_uv((200, 200))) @ take.positions[-1]
    assert np.sqrt(np.mean(KDTree(surface).query(1e-4 * stored["points"][stored["ends"][-2] :])[0] ** 2)) < 0.005
