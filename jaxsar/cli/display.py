"""Messages, progress and tables. Results go to standard output, and all else to standard error."""

import contextlib
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

if TYPE_CHECKING:
    from jaxsar.fitting.progress import FitProgress
    from jaxsar.render.stage.stage import Slip
    from jaxsar.takes.scores import Score

_LINES_IN_A_LOG = 10


def note(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(title: str, at_first: str = "compiling") -> Iterator[Callable[[int, int, str], None]]:
    """Gives a function of the work done, the total and a remark. Without a terminal it prints a line now and then."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = (
            TextColumn(title),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}"),
        )
        with Progress(*columns, console=console, refresh_per_second=4) as bar:
            task = bar.add_task(at_first, total=None)
            yield lambda done, total, remark: bar.update(task, completed=done, total=total, description=remark)
        return
    lines = 0

    def log(done: int, total: int, remark: str) -> None:
        nonlocal lines
        if _LINES_IN_A_LOG * done // total > lines:
            lines = _LINES_IN_A_LOG * done // total
            note(f"{title}: {done} of {total} {remark}")

    note(f"{title}: {at_first}")
    yield log


@contextlib.contextmanager
def fit_progress() -> Iterator[Callable[["FitProgress"], None]]:
    with progress_bar("Fitting") as show:
        yield lambda now: show(now.step, now.steps, f"steps, training error {1e3 * now.error:.2f} mm")


@contextlib.contextmanager
def status_line() -> Iterator[tuple[Callable[[str], None], Callable[[str], None]]]:
    """Gives a function that rewrites one line of a terminal, and one that prints a message which stays."""
    in_place, width = sys.stderr.isatty(), 0

    def show(line: str) -> None:
        nonlocal width
        if in_place:
            line = printable(line)[: shutil.get_terminal_size().columns - 1]
            print("\r" + line.ljust(width), end="", file=sys.stderr, flush=True)
            width = len(line)
        else:
            note(line)

    def keep(message: str) -> None:
        nonlocal width
        note("\n" * bool(width) + message)
        width = 0

    try:
        yield show, keep
    finally:
        if width:
            note("")


def printable(text: str) -> str:
    """A file's own text, without anything that a terminal would obey."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)


def print_scores(title: str, scores: Mapping[str, "Score"]) -> None:
    print(f"{title}\n  {'predictor':<24}{'RMS mm':>8}{'worst mm':>10}")
    for name, score in scores.items():
        print(f"  {name:<24}{1e3 * score.rms:>8.2f}{1e3 * score.worst:>10.1f}")


def print_slips(slips: Mapping[str, "Slip"]) -> None:
    print("How far the picture slips on the cloth (RMS)")
    print(f"  {'projection':<24}{'mm':>8}{'between markers':>17}{'pixels':>8}{'light lost':>12}")
    for name, (metres, between, pixels, missed) in slips.items():
        print(f"  {name:<24}{1e3 * metres:>8.2f}{1e3 * between:>17.2f}{pixels:>8.2f}{100 * missed:>10.2f} %")


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    def text(value: Any) -> str:
        return value if isinstance(value, str) else f"{value:.{3 if abs(value) < 1000 else 5}g}".replace("nan", "-")

    lines = [[text(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = zip(line, widths, rows[0], strict=True)
        print(
            "  ".join(cell.ljust(width) if isinstance(kind, str) else cell.rjust(width) for cell, width, kind in cells)
        )
    print(flush=True)
