"""Measure the tracking from cameras. DATA is the folder of recordings, and TOOLS that of film.py and score_film.py.

    .venv/bin/python benchmarks/cameras.py films DATA TOOLS FOLDER    fit on one film, and score on two others
    .venv/bin/python benchmarks/cameras.py labels DATA TOOLS FOLDER   other places, lenses and grids
    .venv/bin/python benchmarks/cameras.py speed DATA TOOLS FOLDER    frames a second, offline and live
    .venv/bin/python benchmarks/cameras.py paper DATA                 a real sheet, against a depth camera
    .venv/bin/python benchmarks/cameras.py loop                       Gray codes in the tests' virtual studio

Films that FOLDER lacks are rendered into it, which takes a few minutes each.
"""

import argparse
import importlib
import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "0")

import cv2
import numpy as np

import jaxsar
from jaxsar.vision.films import reconstructions

SIZE, CLOTH = (0.57, 0.81), ["--grid", "9x7", "--size", "0.57x0.81"]
SHOTS = {
    "ir": {},
    "ir2": {"position": (-0.8, 1.2, 1.5), "seed": 1},
    "web": {"look": "webcam"},
    "wide": {"position": (0.3, 0.8, 1.1), "focal": 620, "distortion": (-0.28, 0.08), "seed": 2},
    "long": {"position": (0.9, 2.0, 3.0), "focal": 1700, "distortion": (0.05, 0), "look": "webcam", "seed": 3},
    "fine": {"position": (-0.3, 1.0, 1.5), "shape": (13, 10), "seed": 4},
    "coarse": {"position": (0.6, 1.5, 1.9), "shape": (5, 4), "look": "webcam", "seed": 5},
}
# Read off the first frame by a model.
PAPER_CORNERS = np.array([[172, 74], [572, 105.5], [567.5, 395.5], [140, 362]])
WRONG_PIXELS = 6


def filmed(given: argparse.Namespace, shot: str, take: str) -> Path:
    if not (path := given.folder / f"{shot}-{take}.mp4").with_suffix(".truth.csv").exists():
        film, options = importlib.import_module("film"), dict(SHOTS[shot])
        focal, (k1, k2) = options.pop("focal", 950.0), options.pop("distortion", (-0.12, 0.03))
        lens = {
            "MATRIX": np.array([[focal, 0, 645], [0, focal, 352], [0, 0, 1.0]]),
            "DISTORTION": np.r_[k1, k2, 0, 0, 0],
        }
        given.folder.mkdir(parents=True, exist_ok=True)
        with mock.patch.multiple(film, **lens):
            film.film(given.data / "show" / f"{take}.npz", path, **options)
    return path


def run(command: str, videos: list[Path], *flags: object) -> str:
    cameras = [part for video in videos for part in ("--camera", video.with_suffix(".yml"))]
    line = [sys.executable, "-m", "jaxsar", command, *videos, *cameras, *flags]
    return subprocess.run(list(map(str, line)), check=True, capture_output=True, text=True).stderr


def films(given: argparse.Namespace) -> None:
    score, forecast = importlib.import_module("score_film").score_film, given.folder / "forecast.csv"
    for shots in (["ir"], ["web"], ["ir", "ir2"]):
        model = given.folder / f"{'+'.join(shots)}.jaxsar"
        run("fit", [filmed(given, shot, "mixed-a") for shot in shots], *CLOTH, "--up", "y", "--out", model)
        for take in ("mixed-b", "fan-b"):
            videos = [filmed(given, shot, take) for shot in shots]
            for name, flags in (("fitted", ["--model", model]), ("no model", CLOTH)):
                run("track", videos, *flags, "--out", forecast)
                found = score(videos[0].with_suffix(".truth.csv"), forecast)
                ratios = "{ratio_in_mm:.3f} in mm ({mm:.1f} mm), {ratio_in_pixels:.3f} in pixels".format(**found)
                print(f"{'+'.join(shots):8}{take:9}{name:10}{ratios}", flush=True)


def labels(given: argparse.Namespace) -> None:
    for shot in given.shots:
        for take in given.takes:
            video = filmed(given, shot, take)
            camera, truth = (
                jaxsar.load_camera(video.with_suffix(".yml")),
                jaxsar.read_take(video.with_suffix(".truth.csv")),
            )
            reconstructor = jaxsar.DotReconstructor(jaxsar.Sheet(SHOTS[shot].get("shape", (9, 7)), SIZE), [camera])
            found = [each for each, _ in reconstructions(reconstructor, [video])]
            misses = np.linalg.norm(
                [each.pixels[0] for each in found] - np.array(camera.project(truth.positions)), axis=-1
            )
            spell, longest = np.zeros(truth.marker_count), 0
            for wrong in misses > WRONG_PIXELS:
                spell = (spell + 1) * wrong
                longest = max(longest, spell.max())
            lost = sum(not each.found for each in found)
            errors = np.square([each.markers for each in found] - truth.positions).sum(axis=-1)
            print(
                f"{shot:8}{take:9}seen {100 * np.isfinite(misses).mean():.1f} %, lost in {lost} "
                f"frames, dots {np.nanmedian(misses):.2f} px off, shape {1e3 * np.nanmean(errors) ** 0.5:.1f} mm, "
                f"longest wrong label {longest * truth.usual_interval():.2f} s",
                flush=True,
            )


def speed(given: argparse.Namespace) -> None:
    for shot in ("ir", "web"):
        video = filmed(given, shot, "mixed-b")
        sheet, cameras = jaxsar.Sheet((9, 7), SIZE), [jaxsar.load_camera(video.with_suffix(".yml"))]
        start = time.perf_counter()
        detector, count = cv2.SimpleBlobDetector.create(blob_settings(shot == "ir")), 0
        for count, (_, picture) in enumerate(jaxsar.read_video(video, grey=True), start=1):  # noqa: B007
            detector.detect(picture)
        peer = count / (time.perf_counter() - start)
        reconstructor = jaxsar.DotReconstructor(sheet, cameras)
        tracker = jaxsar.ClothTracker(sheet.cloth(sheet.flat, (0, 1, 0)), jaxsar.LocalKalman(), gate=None, learner=True)
        reconstructor.compile()
        state = tracker.step(
            tracker.step(tracker.init(), jaxsar.Frame(sheet.flat, 0.0))[0], jaxsar.Frame(sheet.flat, 9.0)
        )[0]
        stamps = [time.perf_counter()]
        for found, _ in reconstructions(reconstructor, [video]):
            state, forecast = tracker.step(state, jaxsar.Frame(found.markers, 1 / 60))
            np.asarray(forecast.positions)
            stamps.append(time.perf_counter())
        ours = count / np.ptp(stamps)
        print(
            f"{shot}: {ours:.0f} frames a second, 99 % within {1e3 * np.percentile(np.diff(stamps), 99):.0f} ms; "
            f"{ours / peer:.2f} times the rate of decoding with OpenCV's blob detector alone ({peer:.0f})"
        )
        print("    live:", run("live", [video], *CLOTH).splitlines()[-1], flush=True)


def blob_settings(bright: bool) -> cv2.SimpleBlobDetector.Params:
    """With the fewest thresholds that find the dots under these films' light."""
    settings = cv2.SimpleBlobDetector.Params()
    settings.blobColor, settings.minArea, settings.minRepeatability = 255 * bright, 4, 1
    settings.minThreshold, settings.maxThreshold, settings.thresholdStep = (110, 111, 10) if bright else (30, 91, 30)
    settings.filterByInertia = settings.filterByConvexity = False
    return settings


def paper(given: argparse.Namespace) -> None:
    """The first frame's true plane gives the sheet's size, and its true pixels say which points to score."""
    folder = given.data / "camera" / "paper"
    camera, truth = jaxsar.load_camera(folder / "camera.yml"), np.load(folder / "truth.npz")
    first, rays = truth["points"][0], np.array(camera.rays(PAPER_CORNERS))
    normal = np.linalg.svd(first - first.mean(axis=0))[2][2]
    corners = rays * (first.mean(axis=0) @ normal / (rays @ normal))[:, None]
    sheet = jaxsar.Sheet(
        (8, 11), np.linalg.norm(corners - np.roll(corners, -1, axis=0), axis=1).reshape(2, 2).mean(axis=0)
    )
    to_uv = cv2.findHomography(PAPER_CORNERS, np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]]))[0]
    weights = sheet.weights(cv2.perspectiveTransform(truth["pixels"][:1].astype(float), to_uv)[0])
    picture = next(jaxsar.read_video(folder / "paper.mp4")).picture
    reconstructor = jaxsar.PrintReconstructor(sheet, [camera], picture, PAPER_CORNERS)
    shapes = np.array([each.positions for each, _ in reconstructions(reconstructor, [folder / "paper.mp4"])])
    squares, found = np.square(weights @ shapes[truth["frame"]] - truth["points"]).sum(axis=-1), shapes[:, 0, 0]
    print(
        "A sheet of {:.3f} x {:.3f} m,".format(*sheet.size),
        f"found in {np.isfinite(found).sum()} of {len(found)} frames",
    )
    print(f"RMS {1e3 * squares.mean() ** 0.5:.2f} mm; by frame:", *np.round(1e3 * squares.mean(axis=1) ** 0.5, 1))


def loop(_: argparse.Namespace) -> None:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    studio = importlib.import_module("studio")
    size, cloth = studio.PROJECTOR.size, studio.truth(np.arange(0, 2, 0.1))
    for board in (studio.BOARD, jaxsar.CharucoBoard(studio.BOARD.corners, studio.BOARD.square)):
        scenes = [studio.BoardScene(board, place) for place in studio.BOARD_PLACES]
        pictures = [[scene.picture(code) for code in jaxsar.gray_codes(size)] for scene in scenes]
        pairs = np.concatenate([jaxsar.board_pairs(each, size, studio.WATCHER, board) for each in pictures])
        found = jaxsar.calibrate_projector(pairs[:, :3], pairs[:, 3:], size).projector
        misses = np.linalg.norm(found.project(cloth) - studio.PROJECTOR.project(cloth), axis=-1)
        print(f"{type(board).__name__}: the light lands {misses.mean():.2f} px off, and {misses.max():.2f} at worst")


def main() -> None:
    parts = {part.__name__: part for part in (films, labels, speed, paper, loop)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("data", type=Path, nargs="?", default=Path("data"))
    parser.add_argument("tools", nargs="?", default=".")
    parser.add_argument("folder", type=Path, nargs="?", default=Path("films"))
    parser.add_argument("--takes", nargs="+", default=["mixed-b"], help="For labels.")
    parser.add_argument("--shots", nargs="+", default=list(SHOTS), choices=SHOTS, help="For labels.")
    given = parser.parse_args()
    sys.path.insert(0, given.tools)
    parts[given.part](given)


if __name__ == "__main__":
    main()
