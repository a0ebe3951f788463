"""The weights of the networks that jaxsar ships. The scripts in scripts/pretraining make them."""

import functools
from importlib.resources import files

import numpy as np


@functools.cache
def shipped_weights(name: str) -> dict[str, np.ndarray]:
    """The arrays of a file in `jaxsar/weights`, in the order in which they were saved."""
    with files("jaxsar").joinpath("weights", f"{name}.npz").open("rb") as stream:
        return dict(np.load(stream))
