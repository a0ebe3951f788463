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


def scattered(count=14, seconds=5.0, seed=0):
    """Markers anywhere on the waving towel, after one at each corner. Also their places on the flat cloth."""
    random, flat = np.random.default_rng(seed), np.array([[0, 0], [0.6, 0], [0, 0.8], [0.6, 0.8]])
    while len(flat) < count:
        tries = random.uniform([0, 0.15], [0.6, 0.8], (6, 2))
        flat = np.vstack([flat, tries[np.linalg.norm(tries[:, None] - flat, axis=-1).min(axis=1).argmax()]])
    times = np.arange(round(100 * seconds)) / 100
    angle = 0.3 * np.sin(4 * times[:, None] + 0.5 * flat[:, 0] - 0.5 * flat[:, 1])
    positions = np.stack(
        [flat[:, 0] + 0 * angle, 1.5 - flat[:, 1] * np.cos(angle), flat[:, 1] * np.sin(angle)], axis=-1
    )
    return jaxsar.Take(times, positions + random.normal(0, 2e-4, positions.shape)), flat


def fallen(take, marker, frame):
    """The marker drops to the floor, and is still seen there."""
    positions, drop = take.positions.copy(), 4.905 * (take.times[frame:] - take.times[frame]) ** 2
    positions[frame:, marker] = positions[frame, marker]
    positions[frame:, marker, 1] = np.maximum(positions[frame, marker, 1] - drop, 0)
    positions[frame:, marker] += np.random.default_rng(0).normal(0, 3e-4, (len(drop), 3))
    return jaxsar.Take(take.times, positions, take.names)


def unfolding(rows, columns, kind, seconds=3.0):
    """A towel that starts pleated, rolled up from below or folded in half, and is opened between 0.5 and 1 s."""
    times = np.arange(round(100 * seconds)) / 100
    shut = (1 + np.cos(np.pi * np.clip(2 * times[:, None] - 1, 0, 1))) / 2
    count = columns if kind == "pleated" else rows
    links = np.arange(count - 1)
    turns = {"pleated": 1.2 * (-1) ** links, "rolled": 1.1 * links, "halved": 2.9 * (2 * links >= count - 1)}[kind]
    along, deep = (np.c_[0 * times, 0.2 * part(shut * turns).cumsum(axis=1)] for part in (np.cos, np.sin))
    row, column = np.indices((rows, columns)).reshape(2, -1)
    across, down = (along[:, column], 0.2 * row) if kind == "pleated" else (0.2 * column, along[:, row])
    depth = deep[:, column if kind == "pleated" else row] + 0.05 * np.sin(4 * times[:, None])
    positions = np.stack(np.broadcast_arrays(across, 1.5 - down, depth), axis=-1)
    return jaxsar.Take(times, positions + np.random.default_rng(0).normal(0, 3e-4, positions.shape))
