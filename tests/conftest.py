import atexit
import ctypes.util
import gc
import importlib.metadata
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

# Test processes run side by side, so BLAS's and XLA's threads would only starve each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PJRT_NPROC", "1")
# Most tests compile for far longer than they run, so they compile with less effort, and share what they compiled.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
    + " --xla_cpu_parallel_codegen_split_count=1"
    # Later releases abort at this flag.
    + " --xla_cpu_use_fusion_emitters=false" * importlib.metadata.version("jaxlib").startswith("0.10."),
)
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxsar-tests-")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import pytest
from rounding import forbid_rounded_products

from jaxsar.core.backend import prepare_for_batches

# Two on any machine. The notebooks, in processes of their own, have one device.
jax.config.update("jax_num_cpu_devices", 2)
prepare_for_batches()
forbid_rounded_products()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Unoptimised code compiles in less than half the time. The variable is for the processes that a test starts."""
    unoptimised = not item.get_closest_marker("optimised")
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(unoptimised)
    jax.config.update("jax_disable_most_optimizations", unoptimised)
    jax.config.update("jax_default_matmul_precision", None)  # importing dynamax raises it for the whole process


def pytest_sessionfinish():
    """Collecting all that JAX has traced takes so long that a worker would be interrupted."""
    gc.freeze()


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Each compiled program holds dozens of memory maps, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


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


@pytest.fixture(scope="session")
def isolated():
    """The start of a command line that gives the rest a network namespace of its own."""
    line = ["unshare", "--map-root-user", "--net"]
    if not (shutil.which("unshare") and shutil.which("ip")) or subprocess.run([*line, "true"]).returncode:
        pytest.skip("this needs a network namespace of its own")
    return line
