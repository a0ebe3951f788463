"""Measure pairs by stripes: on a board that someone moves about, or on a room that a depth camera sees."""

import time
from pathlib import Path

import numpy as np

from jaxsar.cli.display import note
from jaxsar.core.errors import InputError, naming
from jaxsar.io.camera_file import load_camera
from jaxsar.io.columns import PAIR_TITLES, read_columns, write_rows
from jaxsar.render.projection.patterns import notice
from jaxsar.render.projection.window import Window
from jaxsar.streams.projector_loop import measure_delay, photograph
from jaxsar.streams.sources.camera_feed import CameraFeed
from jaxsar.vision.boards import Board
from jaxsar.vision.gray_codes import board_pairs, depth_pairs, gray_codes
from jaxsar.vision.reconstructor import require_size

_PLACES = ("where the cloth hangs", "nearer, tilted", "to the left", "to the right", "high up", "low down, farther off")
# In the camera's pixels: what is still, and what is another place.
_STILL, _MOVED = 1.0, 15.0
_FLASHES, _SPARE_SECONDS = 3, 0.08
_DEPTH_PICTURES = 15
_EXPOSURE = 1 / 60  # s, in which a projector shows all of its colours


def collect_from_boards(
    name: str,
    calibration: Path,
    board: Board,
    pairs: Path,
    monitor: int,
    size: tuple[int, int] | None,
    poses: int,
    dwell: float | None,
    exposure: float | None,
) -> tuple[int, int]:
    """The pairs are saved after each place, and a later sitting adds to them. Gives the projector's size."""
    camera, done, last = load_camera(calibration), 0, None
    table = read_columns(pairs, PAIR_TITLES) if pairs.exists() else np.empty((0, 5))
    with CameraFeed(name, camera.size, exposure=exposure) as feed:
        with naming(feed.name):
            require_size(feed.next().picture, camera.size)
        note("The projector is about to flash and to show stripes.")
        with Window(monitor) as window:
            size, settle = size or window.size, _settling(window, feed)
            while done < poses:
                words = f"Place {done + 1} of {poses}: prop the board up in the light, {_PLACES[done % len(_PLACES)]}"
                note(words)
                if (last := _wait_for(board, window, feed, words, dwell, last)) is None:
                    break
                try:
                    pictures = photograph(window.show_or_stop, feed, gray_codes(size), settle)
                    table, done = np.r_[table, board_pairs(pictures, size, camera, board)], done + 1
                except InputError as error:
                    note(f"Warning: {error}.")
                else:
                    write_rows(pairs, PAIR_TITLES, table)
    if not len(table):
        raise InputError("the board was read at no place")
    return size


def collect_from_room(
    name: str, calibration: Path, pairs: Path, monitor: int, size: tuple[int, int] | None, exposure: float | None
) -> tuple[int, int]:
    """A later sitting adds to the pairs. Gives the projector's size."""
    from jaxsar.streams.sources.realsense import colour_camera

    depth_camera = load_camera(calibration)
    table = read_columns(pairs, PAIR_TITLES) if pairs.exists() else np.empty((0, 5))
    camera = colour_camera(name, depth_camera)
    with CameraFeed(name, depth_camera.size, depth=True) as feed:
        depths = np.ma.median(np.ma.masked_equal([feed.next().picture for _ in range(_DEPTH_PICTURES)], 0), axis=0)
    with CameraFeed(name, camera.size, exposure=exposure or _EXPOSURE) as feed:
        feed.next()
        note("The projector is about to flash and to show stripes. Let nothing move.")
        with Window(monitor) as window:
            size = size or window.size
            pictures = photograph(window.show_or_stop, feed, gray_codes(size), _settling(window, feed))
    write_rows(pairs, PAIR_TITLES, np.r_[table, depth_pairs(pictures, size, camera, depths.filled(0), depth_camera)])
    return size


def _settling(window: Window, feed: CameraFeed) -> float:
    if feed.refusal:
        note(f"Warning: {feed.refusal}.")
    return measure_delay(window.show_or_stop, feed, _FLASHES).max() + _SPARE_SECONDS


def _wait_for(
    board: Board, window: Window, feed: CameraFeed, words: str, dwell: float | None, last: np.ndarray | None
) -> np.ndarray | None:
    """The board's corners once it is to be read, or None at Q."""
    before, since = None, time.perf_counter()
    while "q" not in (keys := window.pressed()):
        corners = board.find(feed.next().picture)
        if corners is None or _shift(corners, before) > _STILL:
            before, since = corners, time.perf_counter()
        state = "The camera does not see it" if corners is None else "Space reads it"
        window.show(notice(window.size, f"{words}\n{state}. Q stops."))
        waited = dwell and time.perf_counter() - since >= dwell
        if corners is not None and ("space" in keys or (waited and _shift(corners, last) > _MOVED)):
            return corners
    return None


def _shift(corners: np.ndarray, before: np.ndarray | None) -> float:
    moves = np.linalg.norm(corners - (np.nan if before is None else before), axis=1)
    return float(np.nanmedian(moves)) if np.isfinite(moves).any() else np.inf
