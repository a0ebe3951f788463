"""Forecast real cloth that is flung over a bar or on a table, with a tracker that knows of it and one that does not.

    .venv/bin/python benchmarks/obstacles.py DATA

DATA holds real-cloth/. Both trackers are fitted on the same takes, and scored on others.
"""

import argparse
from pathlib import Path

from fabric import OBSTACLES

import jaxsar
from jaxsar.takes.scores import Score, distances, targets

HORIZON, PINNED = 0.075, [0, 2]


def error(tracker: jaxsar.ClothTracker, take: jaxsar.Take) -> float:
    wanted = targets(take, HORIZON, int(take.times.searchsorted(take.times[0] + 1)), PINNED)
    return 1e3 * Score.of(distances([tracker.run(take).positions], [wanted])).rms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    for kind in ("bar", "table"):
        fitting, scored = (sorted(data.glob(f"real-cloth/{kind}-{role}*")) for role in ("fit", "test"))
        layout = jaxsar.find_layout([jaxsar.read_take(path) for path in fitting], pinned=PINNED)
        trackers = [
            jaxsar.fit(jaxsar.ClothTracker(layout.cloth(obstacles=obstacles), horizon=HORIZON), layout.takes).model
            for obstacles in ([], OBSTACLES[kind])
        ]
        for path in scored:
            without, told = (error(tracker, jaxsar.read_take(path)) for tracker in trackers)
            print(
                f"{path.stem:13}{without:6.2f} mm, and {told:.2f} mm when told: {told / without - 1:+.1%}", flush=True
            )


if __name__ == "__main__":
    main()
