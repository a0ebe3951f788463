"""Adam, with a pull towards no change, and a way back from a step too far."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxsar.core.backend import tuned_jit
from jaxsar.fitting.parameters import Changes

BLOCK_STEPS = 24  # long enough to even out lively and calm batches
_SETBACK = 2.0  # the factor by which a block's error must grow to count as a failure
_BLOCKS_COMPARED = 4


class Tuning(NamedTuple):
    momentum: float = 0.9
    memory: float = 0.999
    """The decay of the gradient's mean square."""
    max_norm: float = np.inf
    """A longer gradient is cut to this."""
    max_change: float = np.inf

    def direction(self) -> optax.GradientTransformation:
        return optax.chain(optax.clip_by_global_norm(self.max_norm), optax.scale_by_adam(self.momentum, self.memory))


class Adam:
    """The caller works out the gradient at `changes`, on whatever batch it likes."""

    def __init__(self, changes: Changes, rate: Callable[[int], Any], tuning: Tuning, decay: Any = 0.0) -> None:
        """`rate` gives each step's size, and `decay` how strongly each change is drawn back to zero."""
        self._rate, self._tuning, self._decay = rate, tuning, jnp.asarray(decay, changes.dtype)
        self.changes, self._moments = changes, tuning.direction().init(changes)
        self._steps, self._caution = 0, 1.0

    def step(self, slope: Changes) -> None:
        rate = np.asarray(self._caution * self._rate(self._steps), self.changes.dtype)
        self.changes, self._moments = _step(self._tuning, self.changes, self._moments, slope, rate, self._decay)
        self._steps += 1

    def retreat(self, changes: Changes) -> None:
        """Start again from there, with steps of half the size."""
        self.changes, self._moments, self._caution = changes, self._tuning.direction().init(changes), self._caution / 2


@tuned_jit
def _step(
    tuning: Tuning, changes: Changes, moments: Any, slope: Changes, rate: Any, decay: Float[Array, "#changes"]
) -> tuple[Changes, Any]:
    direction, moments = tuning.direction().update(slope, moments)
    changes -= rate * (jnp.asarray(direction) + decay * changes)
    return changes.clip(-tuning.max_change, tuning.max_change), moments


def cosine_decay(peak: float, steps: int, last_share: float, warm_up: int = 0) -> Callable[[int], float]:
    """In NumPy, since each operation of optax's schedules would be compiled and dispatched by itself."""

    def rate(step: int) -> float:
        if step < warm_up:
            return peak * (0.1 + 0.9 * step / warm_up)
        fading = (1 + np.cos(np.pi * (step - warm_up) / max(steps - warm_up, 1))) / 2
        return peak * (last_share + (1 - last_share) * fading)

    return rate


class Setbacks:
    """Watches the errors of noisy batches, and makes Adam retreat from a cliff that the gradient does not show."""

    def __init__(self, adam: Adam) -> None:
        self._adam, self._errors, self._block_start = adam, list[float](), adam.changes
        # The changes from which each of the last sound blocks started, with its error.
        self._sound = collections.deque[tuple[Changes, float]](maxlen=_BLOCKS_COMPARED)

    def note(self, error: float) -> bool:
        """Call it after each step, with NaN if nothing was scored. True means that Adam went back."""
        self._errors.append(error)
        return len(self._errors) == BLOCK_STEPS and self.review()

    def review(self) -> bool:
        """End the block, and go back if its error has doubled."""
        errors, self._errors = [error for error in self._errors if np.isfinite(error)], []
        if not errors:
            return False
        error, usual = float(np.mean(errors)), max((earlier for _, earlier in self._sound), default=np.inf)
        if setback := error > _SETBACK * usual:
            self._block_start = self._sound[-1][0]
            self._adam.retreat(self._block_start)
        # A setback raises the bar a little, so that a lively part of a take cannot stall the fit.
        self._sound.append((self._block_start, min(error, _SETBACK * usual)))
        self._block_start = self._adam.changes
        return setback
