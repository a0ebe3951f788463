"""Follow plain cloth in depth pictures, simulated and real, with no rehearsal, and the real cloth by its print too.

    .venv/bin/python benchmarks/depth.py DATA TOOLS OUT

TOOLS holds film_undotted.py and the scorers. Films that are in OUT are used again. It runs on one core.
"""

import argparse
import importlib
import itertools
import json
import os
import sys
import time
from pathlib import Path

import numpy as np
from accuracy import python
from scipy.interpolate import CubicSpline

import jaxsar
from jaxsar.io.footage import read_film
from jaxsar.vision.filming import Filming

TAKES = "mixed-b", "fan-b", "shake-b", "carry-b", "poke-b"
DEPTH = "--depth", "--frame-rate", 30
SHEET, DELAY = jaxsar.Sheet((9, 7), (0.57, 0.81)), 0.075


def track(film: Path, out: Path, *flags: object) -> None:
    python("-m", "jaxsar", "track", film, "--camera", film.with_suffix(".yml"), "--out", out, *flags)


def shapes_and_speed(film: Path) -> tuple[np.ndarray, float]:
    """Each frame's shape, and the milliseconds that it takes to read, follow and forecast one."""
    filming = Filming([film.with_suffix(".yml")], SHEET.grid, SHEET.size, depth=True)
    reconstructor, first = filming.reconstructor(None, list), next(read_film(film, 30, depth=True))
    tracker = filming.tracker(None, SHEET, jaxsar.Take(np.zeros(1), reconstructor.see(-9, [first[1]]).markers[None]))
    state, shapes, moments = tracker.init(), [], []
    for moment, picture in read_film(film, 30, depth=True):
        found = reconstructor.see(moment, [picture])
        state, forecast = tracker.step(state, jaxsar.Frame(found.markers, 1 / 30))
        forecast.positions.block_until_ready()
        shapes.append(found.positions)
        moments.append(time.perf_counter())
    return np.array(shapes), 1e3 * np.diff(moments)[2:].mean()


def masking(film: Path, place: tuple[float, float, float]) -> str:
    """While the arm is in a projector's picture: the shares of it that are lit, and of the rest that are dark."""
    tools = importlib.import_module("film_undotted")
    lens, camera = tools.Lens(place, 0.5), jaxsar.load_camera(film.with_suffix(".yml"))
    projector = jaxsar.Camera.from_opencv(lens.size, lens.matrix, np.zeros(5), lens.view.rvec, lens.view.tvec)
    truth, reconstructor = jaxsar.read_take(film.with_suffix(".truth.csv")), jaxsar.DepthReconstructor(SHEET, [camera])
    finder, white, counts, taken = jaxsar.PerformerFinder(reconstructor), np.full((2, 2, 3), 255, np.uint8), [], []
    shapes = CubicSpline(truth.times, truth.positions.reshape(-1, *SHEET.grid, 3))

    def arm(moment: float) -> np.ndarray:
        return np.isfinite(lens.nearest(tools.tube(tools.arm(moment), tools.ARM_RADIUS)[::2, ::2])[0])

    with jaxsar.Renderer(projector, SHEET.grid) as render:
        for moment, picture in itertools.islice(read_film(film, 30, depth=True), 300):
            found, began = reconstructor.see(moment, [picture]), time.perf_counter()
            performers, sheet = finder.see(found, [picture]), shapes(moment + DELAY)
            taken.append(time.perf_counter() - began)
            whole, there = render(sheet, white)[..., 0] > 0, arm(moment + DELAY)
            lit = [
                whole & ~arm(moment),
                *(render(sheet, white, performers.after(each))[..., 0] > 0 for each in (0, DELAY)),
            ]
            parts = whole & there, whole & ~there
            counts += [[[(each & part).sum() for part in parts] for each in (whole, *lit)]] * bool(parts[0].any())
    whole, *masked = np.sum(counts, axis=0)
    shares = (f"{100 * lit / whole[0]:.1f} {100 - 100 * rest / whole[1]:.1f}" for lit, rest in masked)
    return f"{'; '.join(shares)}; {1e3 * np.mean(taken):.1f} ms"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("data", "tools", "out"):
        parser.add_argument(name, type=Path)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    if sys.platform == "linux":
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print("take: the shape's mm in each third and at worst; frames lost; the forecast's ratio in mm and pixels; ms")
    for name in TAKES:
        if not (truth := (film := given.out / name).with_suffix(".truth.csv")).exists():
            python(given.tools / "film_undotted.py", given.data / "show" / f"{name}.npz", film)
        track(film, forecast := film.with_suffix(".csv"), *DEPTH, "--size", "0.57x0.81", "--grid", "9x7")
        score, (shapes, taken) = (
            json.loads(python(given.tools / "score_film.py", truth, forecast)),
            shapes_and_speed(film),
        )
        squares = np.square(1e3 * (shapes - jaxsar.read_take(truth).positions)).sum(axis=2).mean(axis=1)
        errors = np.sqrt([*map(np.nanmean, np.array_split(squares, 3)), np.nanmax(squares)]).round(1)
        print(name, *errors, np.isnan(squares).sum(), score["ratio_in_mm"], score["ratio_in_pixels"], f"{taken:.1f}")
    print("% of the arm that is lit, and of the cloth that is dark: by a perfect late mask; a late one; the forecast")
    sys.path.insert(0, str(given.tools))
    for place in ((0.25, 1.1, 1.7), (-0.5, 1.5, 1.8)):
        print("projector at", place, masking(given.out / TAKES[0], place))
    real, shapes = given.data / "printed-cloth", given.out / "real.csv"
    for film, kind in ((real / "depth", DEPTH), (real / "film.mp4", ("--print", real / "artwork.png"))):
        track(film, shapes, *kind, "--size", "0.557x0.553", "--grid", "9x9", "--horizon", 0)
        print(
            "real,",
            kind[0],
            python(given.tools / "score_cloud.py", real / "truth.npz", shapes, "--grid", "9x9"),
            end="",
        )


if __name__ == "__main__":
    main()
