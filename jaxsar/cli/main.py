"""The `jaxsar` command. Each subcommand imports JAX when it runs, so that help comes at once."""

import io
import os
import signal
import sys
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import jaxsar
from jaxsar.cli import (
    boards,
    calibrate_camera,
    calibrate_projector,
    calibrate_timing,
    cameras,
    compare,
    compile_cache,
    demo,
    drape,
    fit,
    identify,
    live,
    motion,
    pattern,
    place,
    pose,
    project,
    replay,
    reproduce,
    show,
    simulate,
    smooth,
    sweep,
    takes,
    track,
)
from jaxsar.cli.display import note
from jaxsar.core.errors import InputError
from jaxsar.io import outputs

_JOBS = {
    "Start here": [demo.demo],
    "Forecast a cloth": [fit.fit, track.track, project.stage, project.project],
    "Run a show": [show.show, live.live, replay.replay],
    "Set up a stage": [cameras.cameras, pattern.pattern, place.place],
    "Work on recordings of markers": [takes.info, takes.convert, smooth.smooth],
    "Simulate and experiment": [
        simulate.simulate,
        drape.drape,
        identify.identify,
        identify.compress,
        sweep.sweep,
        reproduce.reproduce,
    ],
    "Follow other things in a video": [pose.pose, compare.compare, motion.motion],
}


class _ByJob(TyperGroup):
    """Typer groups commands only in its Rich help, which reads square brackets in the texts as markup."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for job in _JOBS:
            commands = {
                name: each for name, each in self.commands.items() if getattr(each, "rich_help_panel", "") == job
            }
            with formatter.section(job):
                formatter.write_dl(
                    [(name.ljust(width), each.short_help or each.help) for name, each in commands.items()]
                )


app = typer.Typer(
    cls=_ByJob, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for job, commands in _JOBS.items():
    for command in commands:
        app.command(short_help=command.__doc__, rich_help_panel=job)(command)
calibrate = typer.Typer(no_args_is_help=True, help="Measure a projector or a camera.")
for command in (
    calibrate_projector.projector,
    calibrate_timing.latency,
    calibrate_timing.delay,
    calibrate_camera.camera,
    calibrate_camera.depth,
    boards.place,
    calibrate_timing.frame_rate,
):
    calibrate.command(short_help=command.__doc__)(command)
app.add_typer(calibrate, name="calibrate", rich_help_panel="Set up a stage")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxsar {jaxsar.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Track moving cloth from markers or cameras, and forecast where it will be when the projector's light lands."""


def _warn(message: object, *_: object, **__: object) -> None:
    if not compile_cache.mends(str(message)):
        note(f"Warning: {message}")


def run(arguments: list[str] | None = None) -> None:
    """Run a command, and turn bad input into a message and an exit status."""
    with warnings.catch_warnings(), outputs.job():
        warnings.showwarning = _warn
        try:
            app(arguments, prog_name="jaxsar")
        except InputError as error:
            note(f"Error: {error}")
            sys.exit(1)
        except OSError as error:
            note(f"Error: {error.filename or 'input or output'}: {error.strerror}")
            sys.exit(1)


def main() -> None:
    compile_cache.keep_compiled_code()
    # The matrices are small. BLAS threads would only spin, and take the cores from XLA's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Each command waits for its results anyway, and waking another thread for each frame adds a millisecond.
    os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "0")
    os.environ.setdefault("OPENCV_LOG_LEVEL", "ERROR")
    # With these, Windows takes seconds to open a camera, and again for each setting.
    os.environ.setdefault("OPENCV_VIDEOIO_MSMF_ENABLE_HW_TRANSFORMS", "0")
    # An exit, unlike a kill, removes a half-written scratch file.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # A name that the console's code page lacks must not end a command.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    run()
