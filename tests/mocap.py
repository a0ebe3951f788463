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
