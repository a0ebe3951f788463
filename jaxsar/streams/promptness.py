"""Keep Python and the helper processes from delaying a frame."""

import contextlib
import gc
import os
import sys
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def prompt_threads() -> Iterator[None]:
    # A full collection would walk all that compiling left behind.
    gc.collect()
    gc.freeze()
    usual = sys.getswitchinterval()
    # A thread with a new frame otherwise waits up to 5 ms for a busy one, each time that it comes back from JAX.
    sys.setswitchinterval(0.0005)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)
        gc.unfreeze()


def give_way() -> None:
    """Lower this process's priority. The idle priority would freeze it on a busy machine."""
    if sys.platform != "win32":
        for thread in _threads():
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, thread, 10)


def go_first() -> bool:
    """Take the lowest real-time priority for the threads that run now. False if the system does not allow it."""
    if sys.platform != "linux":
        return False
    try:
        for thread in _threads():
            with contextlib.suppress(ProcessLookupError):
                os.sched_setscheduler(thread, os.SCHED_RR | os.SCHED_RESET_ON_FORK, os.sched_param(1))
    except OSError:
        return False
    return True


def _threads() -> list[int]:
    """Linux keeps a priority for each thread, and other systems one for the process."""
    return [int(each.name) for each in Path("/proc/self/task").glob("*")] or [0]
