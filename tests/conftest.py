import ctypes.util
import os
import shutil
import subprocess
import sys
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


@pytest.fixture(scope="session")
def x_display():
    """A virtual screen of 640 x 400."""
    if not (shutil.which("Xvfb") and shutil.which("xdotool")):
        pytest.skip("this needs Xvfb and xdotool, which .ci/run installs")
    flags = ["-displayfd", "1", "-screen", "0", "640x400x24", "-nolisten", "tcp", "-noreset"]
    with subprocess.Popen(["Xvfb", *flags], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        yield f":{server.stdout.readline().strip()}"
        server.terminate()


@pytest.fixture
def desktop(x_display, monkeypatch):
    monkeypatch.setenv("DISPLAY", x_display)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    return x_display


@pytest.fixture(scope="session")
def opengl():
    if sys.platform == "linux" and not ctypes.util.find_library("EGL"):
        pytest.skip("this needs Mesa's EGL, which .ci/run installs")
