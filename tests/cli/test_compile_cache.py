import os
import subprocess
import sys


def test_a_command_that_a_notebook_starts_loads_its_compiled_code_quietly(tmp_path):
    """Importing JAX sets XLA's log level for all later children, and on some processors loading then prints pages."""
    notebook = "import jax, subprocess, sys; subprocess.run([sys.executable, *sys.argv[1:]], check=True)"
    command = """
import os
from jaxsar.cli.compile_cache import keep_compiled_code
keep_compiled_code()
import jax
jax.jit(jax.numpy.sin)(jax.numpy.ones(99)).block_until_ready()
print(os.environ["TF_CPP_MIN_LOG_LEVEL"])
"""
    variables = {name: value for name, value in os.environ.items() if name != "TF_CPP_MIN_LOG_LEVEL"}
    variables |= {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for _ in range(2):
        run = subprocess.run(
            [sys.executable, "-c", notebook, "-c", command], env=variables, capture_output=True, text=True
        )
        assert (run.stdout.strip(), run.stderr) == ("3", "") and any(tmp_path.iterdir())
