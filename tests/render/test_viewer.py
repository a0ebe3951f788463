"""The view of a simulation, as a page in a real browser and as a video."""

import io
import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import jaxsar
from jaxsar.io.video import read_video
from jaxsar.render.viewer.film import pictures
from jaxsar.render.viewer.scene import STRAIN_COLOURS, Scene, node_strains

REST = jaxsar.hanging_grid(*[np.linspace(0, 0.4, 5)] * 2)
BALL = jaxsar.Sphere([0.2, -0.2, -0.2], 0.15, motion=jaxsar.Keyframes([0, 1], [[0, 0, 0], [0.2, 0, 0]]))
CLOTH = jaxsar.Cloth.grid(REST, (5, 5), obstacles=[BALL])
TIMES = np.linspace(0, 1, 11)
STRETCHED = jaxsar.Take(TIMES, np.array([REST * [1, 1 + 0.2 * time, 1] for time in TIMES]))


def test_the_strain_is_the_largest_in_any_direction():
    turned = REST @ np.array([[1.1, 0.2, 0], [0, 0.9, 0.3], [0, 0, 1]])
    largest = np.linalg.svd([[1.1, 0.2, 0], [0, 0.9, 0.3]], compute_uv=False)[0]
    np.testing.assert_allclose(node_strains(CLOTH, turned), largest - 1, atol=1e-6)
    np.testing.assert_allclose(node_strains(jaxsar.Cloth.rope(REST[:5]), 1.1 * REST[:5]), 0.1, atol=1e-6)


def test_even_a_thin_bar_is_drawn_on_its_surface_wherever_it_spins():
    bar = jaxsar.Capsule([0.2, -0.2, 0], [0.3, 0, 0], 0.002, spin=[0, 0, np.pi / 2])
    still = np.stack([REST, REST])
    (solid,) = Scene.of(jaxsar.Cloth.grid(REST, (5, 5), obstacles=[bar]), np.array([0.0, 1]), still).solids
    sizes = [0.08**0.5 * np.ptp(solid.at(frame), axis=0) for frame in (0, 1)]
    np.testing.assert_allclose(sizes, [[0.304, 0.004, 0.004], [0.004, 0.304, 0.004]], atol=1e-3)


def test_a_run_that_failed_is_shown_until_it_does_and_a_wrong_one_is_refused(tmp_path):
    broken = jaxsar.Take(TIMES, np.where(TIMES[:, None, None] > 0.55, np.nan, STRETCHED.positions))
    assert repr(jaxsar.view(CLOTH, broken)).startswith("View(6 frames")
    with pytest.raises(jaxsar.InputError, match="frames, 25, 3"):
        jaxsar.view(CLOTH, STRETCHED.select([0, 1]))
    with pytest.raises(jaxsar.InputError, match="must end in"):
        jaxsar.view(CLOTH, STRETCHED).save(tmp_path / "view.txt")


def test_a_video_keeps_time_and_colours_the_strain(tmp_path):
    jaxsar.view(CLOTH, STRETCHED[::10][:1], by_strain=True).save(tmp_path / "still.gif")
    jaxsar.view(CLOTH, STRETCHED[:3], by_strain=True).save(tmp_path / "v.mp4")
    frames = list(read_video(tmp_path / "v.mp4"))
    np.testing.assert_allclose([frame.time for frame in frames], np.arange(7) / 30, atol=1e-3)
    for frame, colour in zip((frames[0], frames[-1]), STRAIN_COLOURS[[0, -1]], strict=True):
        middle = frame.picture[300, 400]
        np.testing.assert_allclose(middle / middle.max(), colour / colour.max(), atol=0.05)


@pytest.mark.skipif(not shutil.which("chromium"), reason="this needs Chromium, which .ci/run installs")
def test_a_notebooks_page_plays_seeks_and_draws_what_the_video_does():
    scene = Scene.of(CLOTH, TIMES, STRETCHED.positions)
    with sync_playwright() as driver:
        flags = ["--enable-unsafe-swiftshader", "--host-resolver-rules=MAP * ~NOTFOUND"]
        notebook = driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags).new_page()
        notebook.set_content(jaxsar.view(CLOTH, STRETCHED)._repr_html_())
        page = notebook.frame_locator("iframe")
        page.get_by_role("button", name="Play").click()
        expect(page.locator("#time")).not_to_have_text("0.00 s", timeout=30_000)
        page.get_by_label("Frame").fill("7")
        expect(page.get_by_role("button")).to_have_text("Play")
        expect(page.locator("#time")).to_have_text("0.70 s")
        for by_strain in (False, True):
            page.get_by_label("Colour by strain").set_checked(by_strain)
            shown = Image.open(io.BytesIO(page.locator("canvas").screenshot())).convert("RGB")
            drawn = list(
                pictures(
                    scene._replace(positions=scene.positions[:8], strains=scene.strains[:8]), shown.size, by_strain
                )
            )[7]
            assert (np.abs(np.asarray(shown, int) - drawn).max(axis=-1) > 12).sum() < 0.08 * (drawn < 250).any(
                axis=-1
            ).sum()
