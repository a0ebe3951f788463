"""Run a show from its start to its end. This is the one live runtime, behind `jaxsar show` and `jaxsar live`."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from jaxsar.core.errors import InputError
from jaxsar.io.model_file import save_model
from jaxsar.render.projection.screen import KEYS
from jaxsar.show.page.process import Page
from jaxsar.show.recording import RecordingFiles
from jaxsar.show.remote import OscRemote
from jaxsar.show.settings import Settings
from jaxsar.show.show import Show
from jaxsar.streams.promptness import go_first, prompt_threads

_STEP_SECONDS = 1 / 15  # the page's rate
_LEAST_STEP_SECONDS = 0.01  # so that a stream of controls cannot take the time that tracking needs


@dataclass(frozen=True)
class Run:
    """What belongs to one run, and not to the show."""

    note: Callable[[str], object]
    """It is given each message for the operator."""
    line: Callable[[str], object]
    """It is given a line on the show's health each second."""
    page: str | None = None
    """An address in place of the show's own."""
    windows: bool | None = True
    """With None, the show does without windows that cannot be opened."""
    duration: float = math.inf
    """Counted from when the last cloth was found."""
    realtime: bool = False
    files: Mapping[str, RecordingFiles] = field(default_factory=dict)
    """By source, in place of new files in the folders that the show names."""


def run_show(settings: Settings, run: Run) -> Show:
    """Gives the show as it ended."""
    with contextlib.ExitStack() as stack:
        stack.callback(settings.close)
        run.note("Compiling")
        show, page = Show(stack, settings, run.files), None
        if settings.now.control:
            remote = stack.enter_context(contextlib.closing(OscRemote(settings.now.control, show.hear)))
            run.note("Controls are taken over OSC at {}:{}".format(*remote.address))
        if address := settings.now.page if run.page is None else run.page:
            page = stack.enter_context(
                contextlib.closing(Page(address, settings.title, show.projectors.dark, show.hear))
            )
            run.note(f"The operator's page is at {page.open()}")
        if run.windows is not False and settings.now.projector:
            _open_windows(show, run)
        # What an evening has taught outlasts a termination or a failure too.
        stack.callback(_save_what_was_learnt, show, run)
        show.start()
        if run.realtime and not go_first():
            run.note(
                "Warning: --realtime needs Linux and a limit of at least 1 in `ulimit -r`; the show goes on without."
            )
        addresses = dict.fromkeys(each.address for cloth in show.cloths.values() for each in cloth.senders)
        sending = "".join("; sending OSC to {}:{}".format(*address) for address in addresses)
        left = "blacked" if settings.now.blackout else "faded" if settings.now.faded else ""
        run.note(f"The show is running{sending}." + f" It is {left} out, as it was left." * bool(left))
        with prompt_threads(), contextlib.suppress(KeyboardInterrupt):
            _attend(show, page, run)
    run.note(show.summary())
    recorders = [each.markers for each in show.recordings.values() if each.markers]
    for recorder in recorders:
        run.note(f"Recorded {recorder.frames} frames" + f" in {recorder.path}" * bool(recorder.frames))
    failures = [f"the recording is not whole: {each.failure}" for each in recorders if each.failure]
    if failures := [*filter(None, [settings.failure]), *failures]:
        raise InputError("; ".join(failures))
    return show


def _open_windows(show: Show, run: Run) -> None:
    try:
        show.projectors.open()
        run.note(KEYS)
    except InputError as error:
        if run.windows:
            raise InputError(f"{error}. --no-windows runs the show without its projectors") from error
        run.note(f"Warning: {error}.")


def _attend(show: Show, page: Page | None, run: Run) -> None:
    told, began = list[str](), time.perf_counter()
    printed_at = began
    # An operator can still play a take when the sources have ended.
    while not show.quit and (page or show.settings.now.control or not show.sources_ended):
        show.woken.clear()
        for cloth in show.step():
            run.note(f"Found {cloth!r}")
        now = time.perf_counter()
        if now >= max(began, *(cloth.ready_at for cloth in show.cloths.values())) + run.duration:
            return
        due = now - printed_at >= 1
        if page and page.watched:
            show.projectors.preview()
        if page and (page.watched or due):
            page.show(show.status())
        if due:
            run.line(show.line())
            troubles, printed_at = show.troubles(), now
            for trouble in troubles:
                if trouble not in told:
                    run.note(trouble)
            told = troubles
        time.sleep(_LEAST_STEP_SECONDS)
        show.woken.wait(_STEP_SECONDS - _LEAST_STEP_SECONDS)


def _save_what_was_learnt(show: Show, run: Run) -> None:
    for name, table in show.settings.now.cloth.items():
        if table.save and (live := show.cloths[name].live):
            save_model(path := show.settings.file(table.save), live.learnt())
            run.note(f"Wrote {path}")
