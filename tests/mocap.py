"""Do to a clean take what a motion-capture system does."""

import numpy as np

import jaxsar


def scrambled(take, seed=0, hidden=0.1, strays=3, clean_seconds=1.0):
    """Rows shuffled, markers hidden in bursts, and reflections that last a while. Also each marker's true column."""
    random, (frames, count) = np.random.default_rng(seed), take.positions.shape[:2]
    interval, first = np.median(np.diff(take.times)), np.searchsorted(take.times, take.times[0] + clean_seconds)
    points = np.concatenate([take.positions, np.full((frames, strays, 3), np.nan)], axis=1)
    low, high = np.nanmin(take.positions, axis=(0, 1)) - 0.05, np.nanmax(take.positions, axis=(0, 1)) + 0.05

    def bursts(share):
        for _ in range(random.poisson(share * (frames - first) * interval / 0.3)):
            start = random.integers(first, frames)
            yield slice(start, start + max(round(random.uniform(0.1, 0.5) / interval), 1))

    for column in range(count + strays):
        for burst in bursts(hidden if column < count else 0.3):
            points[burst, column] = np.nan if column < count else random.uniform(low, high)
    order = random.permuted(np.tile(np.arange(count + strays), (frames, 1)), axis=1)
    columns = np.where(np.isfinite(points[..., 0]), np.argsort(order, axis=1), -1)[:, :count]
    names = [f"point{index}" for index in range(count + strays)]
    return jaxsar.Take(take.times, np.take_along_axis(points, order[..., None], axis=1), names), columns


def waving(rows, columns, seconds=4.0, noise=3e-4, pins_move=False):
    """A towel that starts at rest and then waves. It is a formula, so it owes nothing to the simulator."""
    times = np.arange(round(100 * seconds)) / 100
    rest = jaxsar.hanging_grid(0.2 * np.arange(columns), 0.2 * np.arange(rows)) + np.array([0, 1.5, 0])
    drop, ramp = 1.5 - rest[:, 1], np.clip(times - 0.3, 0, 1)[:, None] ** 2
    angle = 0.3 * ramp * np.sin(4 * times[:, None] + rest[:, 0] - drop)
    positions = np.stack([rest[:, 0] + 0 * angle, 1.5 - drop * np.cos(angle), drop * np.sin(angle)], axis=-1)
    positions[..., 2] += pins_move * 0.1 * ramp * np.sin(3 * times[:, None])
    return jaxsar.Take(times, positions + np.random.default_rng(0).normal(0, noise, positions.shape))


def guessed_tracker(take, rows, columns):
    cloth = jaxsar.Cloth.grid(take.rest_positions(), (rows, columns), pinned=range(columns))
    return jaxsar.fit(jaxsar.ClothTracker(cloth), take, steps=0, held_back=0).model
