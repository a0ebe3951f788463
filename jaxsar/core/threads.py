"""A second thread, to compile one job's programs while another job runs."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp


@contextlib.contextmanager
def side_thread() -> Iterator[Callable[..., Future[Any]]]:
    """Gives a function that submits a call. After an error or Ctrl-C, work that has not begun is dropped."""
    wide, pool = jnp.result_type(float) == jnp.float64, ThreadPoolExecutor(1)
    device = jax.config.values["jax_default_device"]

    def as_the_caller(function: Callable[..., Any], *arguments: Any) -> Any:
        # These settings hold for one thread, so a worker has to be told.
        with jax.enable_x64(wide), jax.default_device(device):
            return function(*arguments)

    try:
        yield lambda *call: pool.submit(as_the_caller, *call)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
