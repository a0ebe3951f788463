import os
from pathlib import Path

# Test processes run side by side, and BLAS threads that spin would starve them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(scope="session")
def recordings():
    folder = Path(os.environ.get("JAXSAR_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the recordings are not part of the project; set JAXSAR_TEST_DATA to their folder")
    return folder
