from pathlib import Path

import numpy as np
import pytest
from helpers import command
from PIL import Image
from scipy.spatial import KDTree
from studio import FINE, FRONT, SHEET, depths, plain, rippling, truth

import jaxsar
from jaxsar.render.projection.scene import SharedPath

PROJECTOR, WHITE = FRONT.looking((-0.2, 1.1, 1.4), (0, 1, 0)), np.full((2, 2, 3), 255, np.uint8)
FLOOR = np.stack(np.meshgrid(np.arange(-0.6, 0.6, 0.002), 0.6, np.arange(0.1, 0.5, 0.002)), -1).reshape(-1, 3)


def arms(time):
    """Two that wave towards each other about their elbows, at up to 0.9 m/s."""
    along, round_it = (each.ravel() for each in np.meshgrid(np.linspace(0, 0.3, 200), np.linspace(0, 6.3, 130)))
    across, ahead = 0.03 * np.cos(round_it), 0.3 + 0.03 * np.sin(round_it)
    turned = (across + 1j * along) * np.exp(1j * (0.3 + 0.55 * np.sin(5.5 * time)))
    return np.concatenate([np.c_[0.03 + side * (turned.real + 0.17), 0.8 + turned.imag, ahead] for side in (1, -1)])


def test_a_forecast_mask_halves_the_light_on_waving_arms_and_spares_the_cloth(opengl):
    reconstructor, counts = jaxsar.DepthReconstructor(SHEET, [FRONT]), []
    finder = jaxsar.PerformerFinder(reconstructor)
    with jaxsar.Renderer(PROJECTOR, SHEET.grid) as render:
        for time in np.arange(30) / 30:
            pictures = [depths(FRONT, FLOOR, *[arms(time)] * bool(time), rippling(FINE, time / 5))]
            performers = finder.see(reconstructor.see(time, pictures), pictures)
            sheet, there = truth([time / 5])[0].reshape(6, 5, 3), depths(PROJECTOR, arms(time + 0.075))
            lit = [render(sheet, WHITE, each)[..., 0] > 0 for each in (None, performers, performers.after(0.075))]
            counts.append([[(each & part).sum() for part in ((there > 0) & (there < 2), there > 2)] for each in lit])
    assert counts[0][2] == counts[0][0]
    unmasked, late, forecast = np.sum(counts[2:], axis=0)
    assert forecast[0] < 0.4 * late[0] and late[0] < 0.5 * unmasked[0]
    assert forecast[1] > late[1] - 0.02 * unmasked[1]


def test_a_cloth_alone_is_not_masked():
    finder = jaxsar.PerformerFinder(reconstructor := jaxsar.DepthReconstructor(SHEET, [FRONT]))
    for time in np.arange(15, 30) / 30:
        assert not len(finder.see(reconstructor.see(time, [plain(time)]), [plain(time)]).radii)


def test_a_show_hands_the_performers_to_its_projectors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxsar.save_camera("front.yml", FRONT)
    jaxsar.save_projector("lens.toml", PROJECTOR)
    cloth = SHEET.cloth(truth([0])[0], [0, 1, 0])
    jaxsar.save_model("cloth.jaxsar", jaxsar.ClothTracker(cloth, jaxsar.LocalKalman(), learner=None))
    Path("film").mkdir()
    for index in range(4):
        picture = depths(FRONT, *[arms(0)] * (index > 1), rippling(FINE, 0))
        Image.fromarray(np.round(1e3 * picture).astype(np.uint16)).save(f"film/{index}.png")
    monkeypatch.setattr("jaxsar.show.cloths.SharedPath", lambda _: path)
    path = SharedPath(30)
    flags = "--model", "cloth.jaxsar", "--projector", "lens.toml", "--no-windows", "--frame-rate", 5
    assert command("live", "film", "--depth", "--mask", "--camera", "front.yml", *flags) == 0
    _, performers = path.read_performers()
    assert len(performers.radii) > 300 and np.median(KDTree(arms(0)).query(performers.after(0.1).positions)[0]) < 0.005


def test_a_mask_needs_depth(capsys):
    with pytest.raises(jaxsar.InputError, match="found by depth"):
        jaxsar.PerformerFinder(jaxsar.DotReconstructor(SHEET, [FRONT]))
    assert command("live", "--mask", "--projector", "projector.toml") != 0
    assert "--mask needs --depth" in capsys.readouterr().err
