"""`jaxsar sweep`."""

import contextlib
import ipaddress
import socket
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsar.cli.display import note, progress_bar
from jaxsar.cli.flags import given
from jaxsar.core.errors import InputError


def sweep(
    config: Annotated[
        Path,
        Argument(
            metavar="CONFIG",
            help="A TOML file that describes the experiments and what varies, such as configs/sweep-small.toml.",
        ),
    ],
    out: Annotated[
        Path,
        Option(
            metavar="DIR",
            help="The folder for results.csv. After a stop, the same command carries on from what it holds.",
        ),
    ],
    cpu_devices: Annotated[
        int | None,
        Option(
            metavar="N",
            min=1,
            max=512,
            help="Split the CPU into this many devices, which run experiments side by side.",
        ),
    ] = None,
    distributed: Annotated[
        bool, Option("--distributed", help="Share the work with the other tasks of a Slurm or MPI job.")
    ] = False,
    coordinator: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="The address at which process 0 listens, to share the work among processes without Slurm.",
        ),
    ] = None,
    processes: Annotated[
        int | None, Option(metavar="N", min=1, help="With --coordinator, the number of processes that share the work.")
    ] = None,
    process: Annotated[
        int | None, Option(metavar="I", min=0, help="With --coordinator, the number of this process, counted from 0.")
    ] = None,
) -> None:
    """Run a grid or a random sample of simulated experiments on all devices."""
    by_hand = given(coordinator_address=coordinator, num_processes=processes, process_id=process)
    if len(by_hand) not in (0, 3) or (process or 0) >= (processes or 1):
        raise InputError("give --coordinator, --processes and --process together, with --process below --processes")

    import jax

    if cpu_devices:
        jax.config.update("jax_num_cpu_devices", cpu_devices)
    if distributed or by_hand:
        # Only process 0 writes the cache. On a rerun it would skip a compilation in which the others wait for it.
        jax.config.update("jax_enable_compilation_cache", False)
        # That service swallows SIGTERM, so a scheduler could only kill the job.
        jax.config.update("jax_enable_preemption_service", False)
        try:
            listening = bind_address(coordinator) if coordinator and process == 0 else None
            jax.distributed.initialize(**by_hand, coordinator_bind_address=listening)
        except (ValueError, RuntimeError) as error:
            raise InputError(
                f"cannot join the other processes ({error}); start under srun, or give --coordinator"
            ) from None

    import jaxsar

    with progress_bar(f"Sweeping on {jax.device_count()} x {jax.devices()[0].device_kind}") as show:
        table = jaxsar.run_sweep(config, out, lambda done, total: show(done, total, "runs"))
    if jax.process_index() == 0:
        note(f"Wrote {len(table['run'])} runs to {out / 'results.csv'}; {(table['status'] != 'ok').sum()} diverged")


def bind_address(coordinator: str) -> str:
    """Debian maps a machine's own name to loopback, where the other machines could not reach it."""
    host, _, port = coordinator.rpartition(":")
    with contextlib.suppress(OSError, UnicodeError):
        address = socket.gethostbyname(host)
        if host.lower() not in (address, "localhost") and ipaddress.ip_address(address).is_loopback:
            note(f"{host} means {address} on this machine, so the coordinator listens on all its addresses.")
            return f"0.0.0.0:{port}"
    return coordinator
