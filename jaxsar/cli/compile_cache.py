"""Keep compiled code from one command to the next."""

import contextlib
import glob
import os
import platform
import re
from pathlib import Path

import platformdirs

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def keep_compiled_code() -> None:
    """JAX reads these when it is imported. Code is compiled for one processor, and machines may share a home."""
    # Loading makes XLA log errors about processor features that are only its own tuning flags.
    # Level 1 is what importing JAX leaves behind in a notebook that starts this command.
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1":
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    folder = platformdirs.user_cache_path("jaxsar") / platform.node()
    with contextlib.suppress(OSError):
        if _FOLDER not in os.environ:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                os.environ[_FOLDER] = str(folder)
                os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(500_000_000))
                os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


def mends(warning: str) -> bool:
    """Whether it told of damage to the cache that is mended now. JAX never writes over an entry, however damaged."""
    if not (match := _COMPLAINT.match(warning)) or _FOLDER not in os.environ:
        return False
    folder = Path(os.environ[_FOLDER])
    if match[1] == "reading":
        damaged = list(folder.glob(f"{glob.escape(match[2])}-*"))
    else:
        # A kill may leave an entry without its time of use, and then nothing more can be added.
        damaged = [each for each in folder.glob("*-cache") if not Path(f"{str(each)[: -len('cache')]}atime").exists()]
    try:
        for path in damaged:
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(damaged)
