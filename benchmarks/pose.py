"""Track rendered 720p video of cards that follow a real hand, beside OpenCV's solvePnP, and time eight cards.

    .venv/bin/python benchmarks/pose.py TRAJECTORY.txt [--start 10] [--seconds 10]

TRAJECTORY is in the TUM format, such as freiburg1_xyz. The video goes through H.264, as a phone's would.
"""

import argparse
import itertools
import os
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "scripts" / "pretraining"))

import cv2
import numpy as np
from card_scene import card_face, film_cards, wandering
from scipy.spatial.transform import Rotation

import jaxsar
from jaxsar.io.video import write_video

CAMERA = jaxsar.Camera((1280, 720), (1000, 1000), (639.5, 359.5))
LIGHTS = {"bright": {"exposure": 0.01, "noise": 4.0}, "dim": {"exposure": 0.02, "noise": 12.0, "brightness": 0.5}}


def in_view(hand: jaxsar.PosePath, centre: list[float], tilt: list[float]) -> jaxsar.PosePath:
    """The hand's turns in full, and half of its travel, which keeps the card in the picture."""
    axes = hand.rotations.mean().inv()
    positions = centre + 0.5 * axes.apply(hand.positions - hand.positions.mean(axis=0))
    turns = axes * hand.rotations * Rotation.from_rotvec(tilt)
    return jaxsar.PosePath(hand.times - hand.times[0], np.c_[positions, turns.as_quat()])


def followed(paths: list[jaxsar.PosePath], times: np.ndarray, light: str = "bright") -> tuple[list[tuple], float]:
    """Each card's sights, and the frames a second, decoding included."""
    objects = [jaxsar.ObjectModel.rectangle(str(index), picture=card_face(index)) for index in range(len(paths))]
    with tempfile.TemporaryDirectory() as folder:
        write_video(video := Path(folder) / "cards.mp4", film_cards(CAMERA, paths, times, **LIGHTS[light]), 30)
        follower, start = jaxsar.ObjectFollower(CAMERA, objects), time.perf_counter()
        sights = [follower.step(frame.picture, frame.time) for frame in jaxsar.read_video(video)]
        return list(zip(*sights, strict=True)), len(times) / (time.perf_counter() - start)


def per_frame(pixels: np.ndarray, method: int) -> np.ndarray:
    arguments = jaxsar.ObjectModel.rectangle().points, pixels, CAMERA.to_opencv().matrix, None
    _, rvec, tvec = cv2.solvePnP(*arguments, flags=method)
    rvec, tvec = cv2.solvePnPRefineLM(*arguments, rvec, tvec)
    return np.r_[tvec.ravel(), Rotation.from_rotvec(np.nan_to_num(rvec.ravel())).as_quat()]


def errors(poses: list[np.ndarray], truth: jaxsar.PosePath, times: np.ndarray) -> str:
    path, (positions, rotations) = np.array(poses), truth.at(times)
    angles = (Rotation.from_quat(path[:, 3:]) * rotations.inv()).magnitude()
    distances = np.linalg.norm(path[:, :3] - positions, axis=1)
    return f"{1e3 * np.nanmean(distances):.3f} mm, {np.degrees(angles.mean()):.3f} deg"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trajectory")
    parser.add_argument("--start", type=float, default=10)
    parser.add_argument("--seconds", type=float, default=10)
    given = parser.parse_args()
    hand, times = jaxsar.read_poses(given.trajectory), given.start + np.arange(round(30 * given.seconds)) / 30
    first, second = (
        in_view(hand, [-0.07, 0, 0.55], [-0.5, 0.2, 0.1]),
        in_view(hand, [0.07, 0, 0.55], [0.3, -0.45, -0.3]),
    )
    for light, paths in itertools.product(LIGHTS, ([first], [first, second])):
        for number, (sights, truth) in enumerate(zip(followed(paths, times, light)[0], paths, strict=True), start=1):
            seen = [sight for sight in sights if sight.is_seen]
            when = times[[sight.is_seen for sight in sights]]
            print(f"In {light} light, card {number} of {len(paths)}, seen in {len(seen)} of {len(times)}")
            print(f"  jaxsar              {errors([sight.pose for sight in seen], truth, when)}")
            for name, method in (("iterative", cv2.SOLVEPNP_ITERATIVE), ("IPPE", cv2.SOLVEPNP_IPPE)):
                print(
                    f"  solvePnP {name:10} {errors([per_frame(sight.pixels, method) for sight in seen], truth, when)}"
                )
    centres = [(x, y, 0.55) for y in (-0.08, 0.08) for x in (-0.24, -0.08, 0.08, 0.24)]
    cards, rate = followed(
        [wandering(7, centre, 0.035, seed) for seed, centre in enumerate(centres)], np.arange(210) / 30
    )
    share = np.mean([sight.is_seen for sights in cards for sight in sights])
    print(f"Eight cards: {rate:.0f} frames a second, seen in {100 * share:.1f} %")


if __name__ == "__main__":
    main()
