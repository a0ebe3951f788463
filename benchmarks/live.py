"""Time `jaxsar live` from outside, over loopback: from a packet's sending to its forecast's arrival as OSC.

    .venv/bin/python benchmarks/live.py TAKE MODEL [--seconds 60] [--protocol natnet|rttrpm] [--unlabelled]
        [--faults] [-- MORE FLAGS FOR LIVE]

--faults loses 5 % of the packets, swaps 2 %, repeats 1 %, adds 2 % malformed ones and restarts the server halfway. The
take plays forwards and backwards. The run is recorded, and ends with a kill.
"""

import argparse
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil

import jaxsar
from jaxsar.streams.replay import Replay

SETTLING_FRAMES = 100


def lengthened(take: jaxsar.Take, seconds: float) -> jaxsar.Take:
    frames = np.arange(round(seconds / take.usual_interval()))
    rows = np.abs((frames + len(take) - 1) % (2 * len(take) - 2) - (len(take) - 1))
    return jaxsar.Take(frames * take.usual_interval(), take.positions[rows], take.names)


def free_socket() -> socket.socket:
    opened = socket.socket(type=socket.SOCK_DGRAM)
    opened.bind(("127.0.0.1", 0))
    return opened


def play(server: Replay, faults: bool, sent: dict[int, float]) -> list[int]:
    """Gives the frames that were sent late, which `sent` does not hold."""
    random, held, late = np.random.default_rng(0), [], []
    server.wait_for_listener()
    for frame, moment in enumerate(time.perf_counter() + server.take.times):
        packets, luck = server.packets(frame), random.random() if faults else 1.0
        server.wait_until(moment)
        if luck < 0.07:
            held += packets * (luck >= 0.05)
            late += [frame] * (luck >= 0.05)
            continue
        if luck < 0.09:
            server.send(packets[0][: random.integers(len(packets[0]) - 4)] if luck < 0.08 else random.bytes(200))
        sent[frame] = time.perf_counter()
        for packet in packets * (1 + (0.09 <= luck < 0.1)) + held:
            server.send(packet)
        held = []
    return [frame for frame in late if frame < max(sent)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("take")
    parser.add_argument("model")
    parser.add_argument("more", nargs="*")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--protocol", choices=["natnet", "rttrpm"], default="natnet")
    parser.add_argument("--unlabelled", action="store_true")
    parser.add_argument("--faults", action="store_true")
    given = parser.parse_intermixed_args()
    with free_socket() as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    show, folder, answered = free_socket(), tempfile.TemporaryDirectory(), {}
    recording, log = Path(folder.name) / "show.csv", Path(folder.name) / "log"

    def hear() -> None:
        while packet := show.recv(65_507):
            # The frame's number follows the bundle's header, the message's size, its address and its type tags.
            answered.setdefault(struct.unpack_from(">i", packet, 44)[0], time.perf_counter())

    threading.Thread(target=hear, daemon=True).start()
    flags = ["--model", given.model, "--osc", str(show.getsockname()[1]), "--record", str(recording), *given.more]
    command = [sys.executable, "-m", "jaxsar", "live", f"{given.protocol}://{address}", *flags]
    with log.open("w") as stream:
        live = psutil.Popen(command + ["--unlabelled"] * given.unlabelled, stderr=stream, stdin=subprocess.DEVNULL)
    take, latencies, memory, count = (
        lengthened(jaxsar.read_take(given.take), given.seconds / (1 + given.faults)),
        [],
        [],
        0,
    )

    def watch() -> None:
        while live.poll() is None:
            memory.append(live.memory_info().rss / 1e6)
            time.sleep(1)

    try:
        while "no frames" not in log.read_text():
            if live.poll() is not None:
                raise SystemExit(log.read_text())
            time.sleep(0.2)
        threading.Thread(target=watch, daemon=True).start()
        for _ in range(1 + given.faults):
            time.sleep(1)
            sent: dict[int, float] = {}
            answered.clear()
            with (jaxsar.NatNetReplay if given.protocol == "natnet" else jaxsar.RttrpmReplay)(take, address) as server:
                count += len(play(server, given.faults, sent))
            time.sleep(0.02)
            latencies += [answered.get(frame, np.inf) - at for frame, at in sent.items() if frame >= SETTLING_FRAMES]
            count += len(sent)
        alive = live.poll() is None
    finally:
        live.kill()
    delays = 1e3 * np.array(latencies)
    median, high = np.percentile(delays, [50, 99], method="higher")
    print(f"latency: median {median:.2f} ms, 99 % {high:.2f} ms; within 10 ms: {100 * (delays <= 10).mean():.2f} %")
    print(f"unanswered: {np.isinf(delays).sum()} of {len(delays)}; alive at the end: {alive}")
    print("memory by fifths, MB:", *(f"{np.median(part):.1f}" for part in np.array_split(memory, 5)))
    print(f"recorded before the kill: {len(jaxsar.read_take(recording))} of {count} frames")
    print("last status:", log.read_text().splitlines()[-1])


if __name__ == "__main__":
    main()
