"""Worker threads that compute in the caller's precision."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp


@contextlib.contextmanager
def side_threads(count: int = 1) -> Iterator[Callable[..., Future[Any]]]:
    """Gives a function that submits a call. After an error or Ctrl-C, work that has not begun is dropped."""
    wide, pool = jnp.result_type(float) == jnp.float64, ThreadPoolExecutor(count)

    def in_precision(function: Callable[..., Any], *arguments: Any) -> Any:
        # `jax.enable_x64` holds for one thread, so a worker has to be told.
        with jax.enable_x64(wide):
            return function(*arguments)

    try:
        yield lambda *call: pool.submit(in_precision, *call)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
