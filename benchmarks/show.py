"""Time `jaxsar show` from outside, beside the bare `jaxsar live`, or run it for a long time with faults.

    .venv/bin/python benchmarks/show.py TAKE MODEL [--seconds 60] [--rounds 3]
    .venv/bin/python benchmarks/show.py TAKE MODEL --soak --seconds 3600 [--spell 300]

One NatNet stream carries two copies of the take, side by side. Two projectors overlap on them, and Chromium has the
page open. A frame's latency runs from its packet's sending until both cloths' OSC for that frame, or for a newer
one, has arrived. Without a GPU, the X server and the browser draw on the cores that track, so they get idle priority.

--soak adds the faults of live.py, restarts the server after each spell of so many seconds, lets a marker fall in every
second spell, and opens and closes the browser.
"""

import argparse
import collections
import contextlib
import dataclasses
import os
import re
import shutil
import signal
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from live import SETTLING_FRAMES, free_socket, lengthened, play

import jaxsar
from jaxsar.render.stage.stage import facing_projector
from jaxsar.streams.promptness import go_first

CLOTHS, VISIT_SECONDS = ("left", "right"), 40
SHOW = """
page = "127.0.0.1:0"
source.motive = {{ stream = "natnet://{address}", record = "takes" }}
cloth.left.model = "left.jaxsar"
cloth.right.model = "right.jaxsar"
projector.left.calibration = "left.toml"
projector.right.calibration = "right.toml"
osc = [{{ address = {port} }}]
"""
IDLE = ["chrt", "--idle", "0"]
BROWSER = "--headless --no-sandbox --no-first-run --disable-background-networking --disable-component-update"


class Receiver:
    def __init__(self) -> None:
        self.socket, self._answers = free_socket(), dict[bytes, list[tuple[int, float]]]()
        threading.Thread(target=self._hear, daemon=True).start()

    def _hear(self) -> None:
        while packet := self.socket.recv(65_507):
            address = packet[: packet.index(0)]
            if address == b"#bundle" or address.endswith(b"/frame"):
                (number,) = struct.unpack_from(">i", packet, 44 if address == b"#bundle" else len(packet) - 16)
                self._answers.setdefault(address, []).append((number, time.perf_counter()))

    def latencies(self, take: jaxsar.Take, address: str, cloths: int, faults: bool = False) -> tuple[list, list]:
        """Each frame's milliseconds, and whether it was skipped. Also the frames that were sent, in turn or late."""
        sent: dict[int, float] = {}
        self._answers.clear()
        with jaxsar.NatNetReplay(take, address) as server:
            late = play(server, faults, sent)
        time.sleep(0.2)
        assert len(self._answers) == cloths
        frames, times = np.array([each for each in sent.items() if each[0] >= SETTLING_FRAMES]).T
        answers = [np.array([*each, (np.inf, np.inf)]) for each in self._answers.values()]
        numbers, answered = np.max([each[np.searchsorted(each[:, 0], frames)] for each in answers], axis=0).T
        return list(zip(1e3 * (answered - times), numbers > frames, strict=True)), sorted([*sent, *late])


def write_show(folder: Path, take: jaxsar.Take, model: jaxsar.ClothTracker, address: str, port: int) -> jaxsar.Take:
    """Gives the take of both cloths."""
    surface, names = jaxsar.Surface.of(model.cloth), list[str]()
    corners = surface(take.rest_positions())[0, [0, -1]]
    both = np.concatenate([take.positions, take.positions + 1.2 * (corners[1] - corners[0])], axis=1)
    sheets = np.array([surface(each) for each in both[:: len(both) // 20].reshape(-1, take.marker_count, 3)])
    for name, turn in zip(CLOTHS, (-0.2, 0.2), strict=True):
        own = tuple(f"{name}-{marker}" for marker in take.names)
        jaxsar.save_model(folder / f"{name}.jaxsar", dataclasses.replace(model, marker_names=own))
        projector = facing_projector(sheets[np.isfinite(sheets).all(axis=(1, 2, 3))], model.cloth.up, turn)
        jaxsar.save_projector(folder / f"{name}.toml", projector)
        names += own
    (folder / "show.toml").write_text(SHOW.format(address=address, port=port))
    return jaxsar.Take(take.times, both, names)


@contextlib.contextmanager
def running(log: Path, *arguments: object) -> Iterator[psutil.Popen]:
    with log.open("w") as stream:
        line = [sys.executable, "-m", "jaxsar", *map(str, arguments)]
        process = psutil.Popen(line, stderr=stream, stdin=subprocess.DEVNULL)
    try:
        while "no frames" not in log.read_text():
            if process.poll() is not None:
                raise SystemExit(log.read_text())
            time.sleep(0.2)
        yield process
    finally:
        process.terminate()
        process.wait(60)


@contextlib.contextmanager
def browsing(log: Path) -> Iterator[None]:
    """The browser ends with a kill."""
    url = re.findall(r"page is at (\S+)", log.read_text())[0]
    flags = [*BROWSER.split(), "--remote-debugging-port=0"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"--user-data-dir={log.with_name('profile')}"]
    # As root, Chromium would raise its own priority again.
    line = [*["setpriv", "--bounding-set=-sys_nice"] * (os.geteuid() == 0), *IDLE, "chromium", *flags, url]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, process_group=0) as browser:
        try:
            yield
        finally:
            os.killpg(browser.pid, signal.SIGKILL)
    shutil.rmtree(log.with_name("profile"), ignore_errors=True)


@contextlib.contextmanager
def desktop() -> Iterator[None]:
    line = [*IDLE, "Xvfb", "-displayfd", "1", "-screen", "0", "2560x800x24", "-nolisten", "tcp", "-noreset"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        os.environ["DISPLAY"] = f":{server.stdout.readline().strip()}"
        try:
            yield
        finally:
            server.terminate()


def has_visitor(show: psutil.Process) -> bool:
    return any(each.status == "ESTABLISHED" for child in show.children() for each in child.net_connections("tcp"))


def percentile(delays: list[tuple[float, bool]], share: float) -> float:
    return np.percentile([delay for delay, _ in delays], share, method="higher")


def summary(delays: list[tuple[float, bool]]) -> str:
    skipped = 100 * np.mean([skipped for _, skipped in delays])
    return f"median {percentile(delays, 50):.1f} ms, 99 % {percentile(delays, 99):.1f} ms, {skipped:.1f} % skipped"


def compare(given: argparse.Namespace, folder: Path, both: jaxsar.Take, address: str, receiver: Receiver) -> None:
    one, both = (lengthened(take, given.seconds) for take in (jaxsar.read_take(given.take), both))
    log, port, found = folder / "log", receiver.socket.getsockname()[1], collections.defaultdict(list)
    for _ in range(given.rounds):
        with running(log, "live", f"natnet://{address}", "--model", given.model, "--osc", port):
            found["live"] += receiver.latencies(one, address, 1)[0]
        for flags in ([], ["--realtime"]):
            with running(log, "show", folder / "show.toml", *flags) as show, browsing(log):
                time.sleep(10)
                assert has_visitor(show)
                found[" ".join(["show", *flags])] += receiver.latencies(both, address, 2)[0]
    for name, delays in found.items():
        print(f"{name}: {summary(delays)}; {percentile(delays, 99) / percentile(found['live'], 99):.2f} times live's")


def soak(given: argparse.Namespace, folder: Path, both: jaxsar.Take, address: str, receiver: Receiver) -> None:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from mocap import fallen

    log, memory, sent, visits, ended = folder / "log", [], [], [], threading.Event()
    take = lengthened(both, min(given.seconds, given.spell))

    def visit() -> None:
        while not ended.wait(VISIT_SECONDS):
            with browsing(log):
                ended.wait(VISIT_SECONDS)
                visits.append(has_visitor(show))

    def watch(processes: list[psutil.Process]) -> None:
        while not ended.wait(1):
            memory.append([each.memory_info().rss / 1e6 for each in processes])

    with running(log, "show", folder / "show.toml") as show:
        helpers = show.children()
        threads = [threading.Thread(target=visit), threading.Thread(target=watch, args=([show, *helpers],))]
        try:
            for thread in threads:
                thread.start()
            for spell in range(max(round(given.seconds / given.spell), 1)):
                played = fallen(take, take.marker_count - 2, len(take) // 3) if spell % 2 else take
                delays, frames = receiver.latencies(played, address, 2, faults=True)
                sent.append(played.positions[frames, -2])
                print(f"spell {spell}: {summary(delays)}; MB:", *np.round(memory[-1]), flush=True)
                time.sleep(2)
        finally:
            ended.set()
            for thread in threads:
                thread.join()
        print(f"the browser was connected at the end of {sum(visits)} of its {len(visits)} visits")
        print("the same processes at the end:", show.poll() is None and show.children() == helpers)
    for name, sizes in (("the show", np.array(memory)[:, 0]), ("its helpers", np.array(memory)[:, 1:].sum(axis=1))):
        print(f"memory of {name} by sixths, MB:", *(f"{np.median(part):.0f}" for part in np.array_split(sizes, 6)))
    recording, wanted = jaxsar.read_take(next((folder / "takes").iterdir())), np.concatenate(sent)
    kept = recording.positions[:, [name.endswith(take.names[-2]) for name in recording.names].index(True)]
    same = kept.shape == wanted.shape and np.allclose(kept, wanted, rtol=0, atol=2e-6, equal_nan=True)
    print(f"recorded {len(kept)} of the {len(wanted)} frames that were sent; the same places: {same}")
    if not same:
        apart = (np.abs(kept[: len(wanted)] - wanted[: len(kept)]) > 2e-6).any(axis=1)
        print("they part at frame", np.argmax([*apart, True]), "and the spells end at", *np.cumsum([*map(len, sent)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("take")
    parser.add_argument("model")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--spell", type=float, default=300)
    parser.add_argument("--soak", action="store_true")
    given, receiver = parser.parse_args(), Receiver()
    if not go_first():
        print("The server and the receiver have no real-time priority, so their own delays count too.")
    with free_socket() as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder, desktop():
        take, model = jaxsar.read_take(given.take), jaxsar.load_model(given.model)
        both = write_show(Path(folder), take, model, address, receiver.socket.getsockname()[1])
        (soak if given.soak else compare)(given, Path(folder), both, address, receiver)


if __name__ == "__main__":
    main()
