"""Recognise a bent print anywhere in a picture, even if it repeats itself.

A match of two keypoints says how the print lies near them, and the map is grown from there. One that starts a period
off puts some keypoints beyond the print's edge.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxsar.vision.dots import Grey
from jaxsar.vision.opencv import cv2

_SIDE = 720  # pixels; a picture with a longer short side is shrunk
_KEYPOINTS, _MATCHED = 3000, 600
_RIVALS = 128  # places in the print that one keypoint may be
_AS_LIKE, _UNLIKE = 1.4, 330.0  # a rival's distance over the best one's, and the most of SIFT's distances
_SEEDS = 12
_FEWEST = 12
_CLEAR = 0.03  # the share of the keypoints that any other map must put beyond the print's edge
_REPEATS = 0.5  # a map is no rival if it explains less, as a share of what the best does
# As shares of the print's longer side: a keypoint's miss, the depth and the length of a fold, and the widest gate.
_MISS, _FOLD, _REACH, _GATE = 0.004, 0.03, 0.25, 0.05
_SLANT = 0.2  # the deviation of the map's slopes from those that its first match gives
_WAVES = (np.random.default_rng(0).normal(size=(20, 2)) @ [1, 1j]) / _REACH


class _Keypoints(NamedTuple):
    places: Complex[np.ndarray, " points"]
    frames: Complex[np.ndarray, " points"]
    """Their sizes and angles."""
    descriptors: np.ndarray

    @classmethod
    def of(cls, grey: Grey, scale: float) -> "_Keypoints":
        small = cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        found, descriptors = cv2.SIFT.create(_KEYPOINTS).detectAndCompute(small, None)
        x, y, size, angle = np.reshape([(*each.pt, each.size, each.angle) for each in found], (-1, 4)).T
        places = (x + 1j * y + (0.5 + 0.5j)) / scale - (0.5 + 0.5j)
        return cls(places, size / scale * np.exp(1j * np.radians(angle)), descriptors)


class _Map(NamedTuple):
    chosen: Int[np.ndarray, " points"]
    """Which of its rivals each of the picture's keypoints is, or -1."""
    places: Complex[np.ndarray, " points"]
    """Where in the print it puts them."""

    @property
    def size(self) -> int:
        return (self.chosen >= 0).sum()

    def is_like(self, other: "_Map") -> bool:
        return 2 * np.sum((self.chosen == other.chosen) & (self.chosen >= 0)) > min(self.size, other.size)


class Sighting(NamedTuple):
    in_print: Float[np.ndarray, "points 2"]
    in_picture: Float[np.ndarray, "points 2"]
    repeats: bool


class PrintSearch:
    def __init__(self, flat_view: Grey, picture_size: tuple[int, int]) -> None:
        self._print = _Keypoints.of(flat_view, min(_SIDE / min(picture_size), 1))
        self._side = max(flat_view.shape)
        self._corner = np.divide(flat_view.shape[::-1], self._side)

    def __call__(self, grey: Grey) -> Sighting | None:
        seen = _Keypoints.of(grey, min(_SIDE / min(grey.shape), 1))
        if min(len(seen.places), len(self._print.places)) < _FEWEST:
            return None
        kept, rivals = self._rivals(seen)
        places, frames, maps = seen.places[kept], seen.frames[kept], list[_Map]()
        targets = np.r_[self._print.places / self._side, 1e9][rivals]
        for seed, rival in np.argwhere(rivals[:_SEEDS] >= 0):
            if not any(each.chosen[seed] == rival for each in maps):
                turn = self._print.frames[rivals[seed, rival]] / frames[seed] / self._side
                maps.append(_grown(turn * (places - places[seed]), targets[seed, rival], targets))
        least = max(_REPEATS * max((each.size for each in maps), default=0), _FEWEST)
        if not (maps := sorted((each for each in maps if each.size >= least), key=lambda each: -each.size)):
            return None
        on_print = np.any([each.chosen >= 0 for each in maps], axis=0)

        def beyond(each: _Map) -> float:
            return float((np.abs(_pairs(each.places[on_print]) / self._corner - 0.5) > 0.5).any(axis=1).mean())

        best = min(maps, key=lambda each: beyond(each) - _CLEAR * each.size / len(kept))
        others = [each for each in maps if not each.is_like(best)]
        if any(beyond(each) < beyond(best) + _CLEAR for each in others):
            return None
        found = np.flatnonzero(best.chosen >= 0)
        return Sighting(self._side * _pairs(targets[found, best.chosen[found]]), _pairs(places[found]), bool(others))

    def _rivals(self, seen: _Keypoints) -> tuple[Int[np.ndarray, " kept"], Int[np.ndarray, "kept rivals"]]:
        """The picture's keypoints that are most like any of the print's, and those that each may be, or -1."""
        ours, theirs = seen.descriptors, self._print.descriptors
        squares = np.square(ours).sum(axis=1)[:, None] + np.square(theirs).sum(axis=1) - 2 * ours @ theirs.T
        kept = np.argsort(squares.min(axis=1))[:_MATCHED]
        order = np.argsort(squares[kept], axis=1)[:, :_RIVALS]
        squares = np.take_along_axis(squares[kept], order, axis=1)
        alike = squares <= np.minimum(_AS_LIKE**2 * squares[:, :1] + (_UNLIKE / 5) ** 2, _UNLIKE**2)
        return kept, np.where(alike, order, -1)[:, : max(alike.sum(axis=1).max(), 1)]


def _pairs(places: Complex[np.ndarray, " points"]) -> Float[np.ndarray, "points 2"]:
    return np.c_[np.real(places), np.imag(places)]


def _grown(
    places: Complex[np.ndarray, " points"], seed: complex, targets: Complex[np.ndarray, "points rivals"]
) -> _Map:
    """`places` count from the seed. A Gaussian process says where to look next, and how far from there."""
    phases = np.real(places[:, None] * _WAVES)
    waves = _FOLD * np.c_[np.cos(phases) - 1, np.sin(phases)] / len(_WAVES) ** 0.5
    bases = np.c_[np.full(len(places), _MISS), _SLANT * _pairs(places), waves]
    shifts, every = targets - (seed + places)[:, None], np.arange(len(places))
    chosen, known = np.zeros(len(places), int), np.zeros(len(places), bool)
    while True:
        covariance = np.linalg.inv(np.eye(bases.shape[1]) + bases[known].T @ bases[known] / _MISS**2)
        gains = bases @ covariance
        expected = gains @ (shifts[every, chosen][known] @ bases[known]) / _MISS**2
        misses = np.abs(shifts - expected[:, None])
        gates, chosen = 3 * np.sqrt((gains * bases).sum(axis=1) + _MISS**2), misses.argmin(axis=1)
        before, known = known.sum(), misses[every, chosen] < np.where(gates < _GATE, gates, 0)
        if known.sum() <= before:
            return _Map(np.where(known, chosen, -1), seed + places + expected)
