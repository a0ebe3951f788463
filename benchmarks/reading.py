"""Time and weigh reading each take format, at the usual size (30 s of 20 markers at 100 Hz) and at ten times that.

.venv/bin/python benchmarks/reading.py
"""

import tempfile
import timeit
import tracemalloc
import warnings
from pathlib import Path

import c3d
import numpy as np

import jaxsar

NAMES = [f"m{index}" for index in range(20)]


def each(cells: str) -> str:
    return "".join(cells.format(name) for name in NAMES)


HEADERS = {
    "marker table": "time" + each(",{0}_x,{0}_y,{0}_z"),
    "Motive CSV": "Format Version,1.23\n,"
    + "\n,".join(map(each, (",Marker" * 3, ",{0}" * 3, ",Position" * 3)))
    + "\nFrame,Time"
    + each(",X,Y,Z"),
    "TRC": "DataRate,CameraRate,NumMarkers,Units\n100,100,20,mm\nFrame#,Time" + each(",{},,"),
    "Qualisys TSV": "NO_OF_FRAMES,0\nFREQUENCY,100\nMARKER_NAMES" + each(",{}"),
    "Vicon CSV": f"Trajectories\n100\n,{each(',{},,')}\nFrame,Sub Frame{each(',X,Y,Z')}\n,{each(',mm' * 3)}",
}


def write(path: Path, format: str, frames: int) -> None:
    values = np.random.default_rng(0).normal(size=(frames, 60))
    if format == "C3D":
        writer = c3d.Writer(point_rate=100)
        writer.set_point_labels(NAMES)
        rows = [(np.pad(row.reshape(20, 3), ((0, 0), (0, 2))), np.zeros((0, 0))) for row in values]
        writer.add_frames(np.array([*rows, (None, None)], object)[:-1])
        with path.open("wb") as stream, warnings.catch_warnings(action="ignore"):
            writer.write(stream)
    else:
        table = np.c_[np.arange(frames), np.arange(frames) / 100, values][:, int(format == "marker table") :]
        np.savetxt(path, table, "%.6f", ",", header=HEADERS[format], comments="")


def cost(path: Path) -> np.ndarray:
    seconds = min(timeit.repeat(lambda: jaxsar.read_take(path), number=1, repeat=7))
    tracemalloc.start()
    jaxsar.read_take(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for format in (*HEADERS, "C3D"):
            path, costs = Path(folder) / "take", []
            for frames in (3000, 30_000):
                write(path, format, frames)
                costs.append(cost(path))
            (seconds, peak), (slower, heavier) = costs[0], costs[1] / costs[0]
            print(
                f"{format:<14}{1e3 * seconds:5.0f} ms, {peak / 1e6:4.1f} MB; tenfold: {slower:4.1f}x, {heavier:4.1f}x"
            )


if __name__ == "__main__":
    main()
