"""Adam with a pull towards the start, and a way back from a step too far."""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

Flat = Float[Array | np.ndarray, " changes"]
# Errors are compared over blocks of this many steps, which is long enough to even out lively and calm windows.
BLOCK_STEPS = 24
_SETBACK = 2.0


class Optimiser:
    """Holds the changes, which start at zero."""

    def __init__(self, decay_rates: Flat, steps: int, learning_rate: float) -> None:
        steps, peak = max(steps, 2), learning_rate
        rate = optax.warmup_cosine_decay_schedule(peak / 10, peak, min(10, steps // 2), steps, peak / 50)
        self._direction = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b1=0.8, b2=0.98))

        def update(changes: Flat, state: optax.OptState, slope: Flat, step: int, caution: float) -> tuple[Flat, Any]:
            direction, state = self._direction.update(slope, state)
            return changes - caution * rate(step) * (jnp.asarray(direction) + decay_rates * changes), state

        self.changes: Flat = jnp.zeros_like(decay_rates)
        self._update, self._state = jax.jit(update), self._direction.init(self.changes)
        self._steps, self._caution = 0, 1.0
        self._block: list[float] = []
        # The changes from which each of the last sound blocks started, with its error.
        self._sound: collections.deque[tuple[Flat, float]] = collections.deque(maxlen=4)
        self._block_start = self.changes

    def step(self, slope: Flat, error: float) -> bool:
        """Descend, given the gradient and the error (or NaN) at `changes`. True means that it went back instead."""
        self.changes, self._state = self._update(self.changes, self._state, slope, self._steps, self._caution)
        self._steps += 1
        self._block.append(error)
        return len(self._block) == BLOCK_STEPS and self.review()

    def review(self) -> bool:
        """End the block, and go back if its error has doubled."""
        errors, self._block = [error for error in self._block if np.isfinite(error)], []
        if not errors:
            return False
        error = float(np.mean(errors))
        usual = max((earlier for _, earlier in self._sound), default=np.inf)
        setback = error > _SETBACK * usual
        if setback:
            self.changes, self._caution = self._sound[-1][0], self._caution / 2
            self._state, self._block_start = self._direction.init(self.changes), self.changes
        # A setback raises the bar a little, so that a lively part of a take cannot stall the fit.
        self._sound.append((self._block_start, min(error, _SETBACK * usual)))
        self._block_start = self.changes
        return setback
