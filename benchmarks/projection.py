"""Measure the surface between the markers, the slip from several places, and the speed of drawing.

.venv/bin/python benchmarks/projection.py TAKE MODEL SURFACE.npz
"""

import argparse
import time

import numpy as np
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

import jaxsar
from jaxsar.cli.display import print_slips
from jaxsar.cloth.topology import sheet_uv
from jaxsar.io.sheets import read_sheets
from jaxsar.render.stage.comparison import Comparison, TrueCloth
from jaxsar.render.stage.stage import Stage, facing_projector


def surface_errors(cloth: jaxsar.Cloth, take: jaxsar.Take, truth: TrueCloth) -> None:
    shape, markers = truth.sheets.shape[1:3], take.at(truth.times)
    surface = jaxsar.Surface.of(cloth, shape=shape)
    flat = LinearNDInterpolator(surface.marker_uv, markers.swapaxes(0, 1))(sheet_uv(shape).clip(1e-9, 1 - 1e-9))
    for name, sheets in (("flat triangles", flat.swapaxes(0, 1)), ("spline", surface(markers))):
        squares = np.square(sheets.reshape(truth.sheets.shape) - truth.sheets).sum(axis=-1)
        print(f"Surface through the measured markers, {name}: {1e3 * np.nanmean(squares) ** 0.5:.2f} mm RMS")


def true_markers(cloth: jaxsar.Cloth, truth: TrueCloth) -> None:
    """What is left when the markers are known exactly, on the model's grid and on one with twice the columns."""
    shape, (rows, columns) = truth.sheets.shape[1:3], jaxsar.Sheet.of(cloth).grid
    true_at = RegularGridInterpolator([np.linspace(0, 1, side) for side in shape], np.moveaxis(truth.sheets, 0, 2))
    for grid in ((rows, columns), (rows, 2 * columns - 1)):
        markers = true_at(sheet_uv(grid)[:, ::-1]).swapaxes(0, 1)
        surface = jaxsar.Surface.of(jaxsar.Cloth.grid(markers[0], grid), shape=shape)
        error = np.square(surface(markers) - truth.sheets).sum(axis=-1).mean() ** 0.5
        print(f"\nThe spline through {grid[0]} x {grid[1]} true markers is {1e3 * error:.2f} mm RMS off")
        stage = Stage(facing_projector(truth.sheets, cloth.up), surface, truth.sheets[10::3], cloth.up)
        print_slips(stage.slips({"with no delay": surface(markers[10::3])}))


def slips(tracker: jaxsar.ClothTracker, take: jaxsar.Take, truth: TrueCloth) -> None:
    playback, surface = jaxsar.Playback(tracker, take), jaxsar.Surface.of(tracker.cloth)
    for degrees in (0, 20, -20, 40, -40, 180):
        projector = facing_projector(truth.sheets, tracker.cloth.up, np.radians(degrees))
        print(f"\nWith the projector {degrees} degrees round from the front")
        print_slips(Comparison(tracker, playback, surface, truth, projector).slips())


def drawing(cloth: jaxsar.Cloth, take: jaxsar.Take, truth: TrueCloth) -> None:
    surface = jaxsar.Surface.of(cloth)
    still = jaxsar.Texture("checker", surface).at(0)
    film = np.random.default_rng(0).integers(0, 255, (2, 720, 1280, 3), np.uint8)
    with jaxsar.Renderer(facing_projector(truth.sheets, cloth.up), surface.shape) as render:
        print(f"\nDrawing and reading back 1280 x 800 on {render.driver}")
        for name, picture in (("a still", lambda _: still), ("a new 720p picture each time", lambda i: film[i % 2])):
            render(surface(take.positions[0]), picture(0))
            start = time.perf_counter()
            for index, markers in enumerate(frames := take.positions[:900:3]):
                render(surface(markers), picture(index))
            print(f"  {name}: {len(frames) / (time.perf_counter() - start):.0f} frames a second")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("take", "model", "surface"):
        parser.add_argument(name)
    given = parser.parse_args()
    take, tracker = jaxsar.read_take(given.take), jaxsar.load_model(given.model)
    truth = TrueCloth(*read_sheets(given.surface))
    surface_errors(tracker.cloth, take, truth)
    true_markers(tracker.cloth, truth)
    slips(tracker, take, truth)
    drawing(tracker.cloth, take, truth)


if __name__ == "__main__":
    main()
