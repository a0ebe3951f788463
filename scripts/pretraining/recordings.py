"""Stick markers on a simulated scene, and record them as a capture system would."""

from typing import NamedTuple

import numpy as np
from scenes import RATE, log_uniform
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from jaxsar.cloth.meshes.mesh import Mesh, nearest

FRAMES = 768
_GRIDS = {6: (3, 2), 12: (4, 3), 20: (5, 4), 35: (7, 5), 63: (9, 7), 221: (17, 13)}
# Few sizes, because each compiles on its own.
_COUNTS = {6: 0.04, 10: 0.22, 12: 0.08, 20: 0.3, 35: 0.14, 63: 0.1, 221: 0.12}


class Recording(NamedTuple):
    positions: np.ndarray
    later: np.ndarray
    """Without noise, one horizon later. It is NaN past the end."""
    steps: np.ndarray
    """Between frames, in horizons."""
    neighbours: np.ndarray
    up: np.ndarray
    horizon: float


def _places(random: np.random.Generator, is_rope: bool) -> np.ndarray:
    """As shares of the way down and across."""
    if is_rope:
        count = random.choice([6, 10, 12, 12, 20])
        return np.c_[np.clip(np.linspace(0, 1, count) + random.normal(0, 0.15 / count, count), 0, 1), np.zeros(count)]
    count = random.choice(list(_COUNTS), p=list(_COUNTS.values()))
    if count in _GRIDS and random.random() < 0.65:
        return np.indices(_GRIDS[count]).reshape(2, -1).T / (np.array(_GRIDS[count]) - 1)
    places = np.array([[0, 0], [0, 1], [1, 0], [1, 1.0]])
    while len(places) < count:
        tries = np.clip(random.uniform(-0.1, 1.1, (8, 2)), 0, 1)
        places = np.vstack([places, tries[cdist(tries, places).min(axis=1).argmax()]])
    return places


def _hats(places: np.ndarray, count: int) -> np.ndarray:
    return np.maximum(1 - np.abs(places[:, None] * (count - 1) - np.arange(count)), 0)


def _at(path: np.ndarray, times: np.ndarray) -> np.ndarray:
    before = np.clip((times * RATE).astype(int), 0, len(path) - 2)
    share = (times * RATE - before)[:, None, None]
    return np.where(share > 1, np.nan, (1 - share) * path[before] + share * path[before + 1])


def _noise(random: np.random.Generator, shape: tuple[int, ...], size: float) -> np.ndarray:
    """White, and at times with vibration, and the small steps of a camera that loses sight of a marker."""
    noise = random.normal(size=shape)
    if random.random() < 0.45:
        steps = random.normal(size=shape) * (random.random((*shape[:2], 1)) < log_uniform(random, 0.003, 0.1))
        noise += lfilter([log_uniform(random, 1, 8)], [1, -random.uniform(0.6, 0.99)], steps, axis=0)
        noise *= np.exp(random.normal(0, 0.3, shape[1:]))
    if random.random() < 0.4:
        # Cameras and robots vibrate, which shakes all markers in step.
        for _ in range(random.integers(1, 5)):
            pole = random.uniform(0.85, 0.99) * np.exp(1j * np.pi * random.uniform(0.25, 1))
            ringing = lfilter([(1 - abs(pole) ** 2) ** 0.5], [1, -pole], random.normal(size=len(noise)))
            own = random.normal(size=(*shape[1:], 2)) @ [1, 1j] * log_uniform(random, 0.1, 1)
            noise += log_uniform(random, 0.5, 4) * (ringing[:, None, None] * (random.normal(size=3) + own)).real
    if random.random() < 0.3:
        noise *= np.exp(lfilter([0.07], [1, -0.99], random.normal(size=(*shape[:2], 1)), axis=0))
    if random.random() < 0.15:
        noise = lfilter([1], [1, -random.uniform(0.3, 0.8)], noise, axis=0)
    return size * noise


def on_grid(random: np.random.Generator, scene: np.ndarray) -> np.ndarray:
    """The paths of some markers."""
    _, rows, columns, _ = scene.shape
    places = _places(random, columns == 1)
    weights = (_hats(places[:, 0], rows)[:, :, None] * _hats(places[:, 1], columns)[:, None]).reshape(len(places), -1)
    return weights.astype(np.float32) @ scene.reshape(len(scene), -1, 3)


def on_mesh(random: np.random.Generator, mesh: Mesh, scene: np.ndarray) -> np.ndarray:
    """The same for a garment. Some people spread them more evenly than others, and some crowd the border."""
    if mesh.grid_nodes is not None:
        return on_grid(random, scene[:, mesh.grid_nodes])
    weights, count, nodes = [], random.choice([20, 35, 63, 63]), np.eye(mesh.node_count, dtype=np.float32)
    care, on_border = random.choice([2, 6, 40]), random.uniform(0, 0.4)
    while len(weights) < count:
        elements = mesh.border if random.random() < on_border else mesh.triangles
        shares = random.dirichlet([0.3] * elements.shape[1], care).astype(np.float32)
        tries = np.einsum("tc,tcn->tn", shares, nodes[random.choice(elements, care)])
        gaps = cdist(tries @ scene[0], np.reshape(weights, (-1, len(nodes))) @ scene[0]).min(axis=1, initial=1)
        weights.append(tries[gaps.argmax()])
    return np.array(weights) @ scene


def record(random: np.random.Generator, path: np.ndarray) -> Recording:
    if random.random() < 0.07:
        # A depth camera.
        rate, horizon, noise = (
            log_uniform(random, 9, 30),
            log_uniform(random, 0.1, 0.4),
            log_uniform(random, 1e-3, 1e-2),
        )
    else:
        rate = random.choice([100, 120]) if random.random() < 0.65 else log_uniform(random, 30, 240)
        horizon = 0.075 if random.random() < 0.6 else log_uniform(random, 0.025, 0.2)
        noise = log_uniform(random, 2e-5, 3e-4) if random.random() < 0.6 else log_uniform(random, 2e-4, 9e-4)
    # Played slower, a scene stands for a larger or a calmer one.
    pace = log_uniform(random, 0.3 if rate < 30 else 0.65, 1.15)
    intervals = (1 + (random.random(FRAMES) < random.choice([0, 0, 0, 0.1]))) / rate
    times = random.uniform(0, max(len(path) / RATE / pace - intervals.sum() - horizon, 1)) + np.cumsum(intervals)
    jitter = random.normal(0, random.choice([0, 0, 0, 0.03]) / rate, FRAMES)
    positions = _at(path, pace * np.abs(times + jitter)) + _noise(random, (FRAMES, *path.shape[1:]), noise)
    distances = cdist(path[0], path[0]) * np.exp(random.normal(0, 0.1, (path.shape[1],) * 2))
    up = np.array([0, 1.0, 0]) * (random.random() < 0.6)
    return Recording(
        positions, _at(path, pace * (times + horizon)), intervals / horizon, nearest(distances), up, horizon
    )
