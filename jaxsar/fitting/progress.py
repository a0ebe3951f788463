"""How far a search has come."""

from typing import NamedTuple


class FitProgress(NamedTuple):
    """How far a fit has come. `fit` passes one to its `progress` function after each step."""

    step: int
    """The number of steps that are done."""
    steps: int
    """The number of steps that the fit will take in all."""
    error: float
    """A running mean of the forecast error on the training frames, in metres."""
