"""The precision and the recall of the search for cards, on stills and photos that its network was not trained on.

    scripts/pretraining/photos PHOTOS
    .venv/bin/python benchmarks/cards.py PHOTOS [--stills 1000] [--tuning]

Seven in ten stills show cards, and the search is told how many. In the others it is asked for one. `--tuning` scores
other stills, on the training's photos: use it while you change the search, so that the held-out part stays unseen.
"""

import argparse
import functools
import multiprocessing
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "scripts" / "pretraining"))

import cv2
import numpy as np
from card_stills import Still, photos_in, random_still

from jaxsar.objects.cards.finder import CardFinder
from jaxsar.objects.cards.keeper import Card
from jaxsar.objects.cards.model import FOUND, ID_CARD, SURE, ObjectModel

photos_once = functools.cache(photos_in)


class Result(NamedTuple):
    finds: list[tuple[float, int | None]]
    """Each one's confidence, and the card that it is, if any."""
    stand_out: list[bool]
    seconds: float


def stands_out(picture: np.ndarray, corners: np.ndarray) -> bool:
    """Whether the colour steps by 12 levels across three quarters of each side."""
    spans = np.roll(corners, -1, axis=0) - corners
    points = corners[:, None] + np.linspace(0.1, 0.9, 40)[:, None] * spans[:, None]
    across = (2 * spans[:, ::-1] * [-1, 1] / np.linalg.norm(spans, axis=1, keepdims=True))[:, None]
    inner, outer = (cv2.remap(picture, np.float32(points + way * across), None, cv2.INTER_LINEAR) for way in (1, -1))
    steps = np.sqrt(np.square(np.float32(inner) - outer).mean(axis=-1))
    return bool(((steps >= 12).mean(axis=1) >= 0.75).all())


def searched(still: Still) -> Result:
    cv2.setNumThreads(1)
    cards = [Card(ObjectModel.rectangle(size=still.size), still.lens) for _ in still.cards or [None]]
    start = time.perf_counter()
    CardFinder(cards, still.lens).look(still.picture)
    seconds, finds = time.perf_counter() - start, []
    for card in (card for card in cards if card.held):
        finds.append((card.confidence, still.which(card.held.corners)))
    return Result(finds, [stands_out(still.picture, truth) for truth in still.cards], seconds)


def rendered(number: int, folder: Path, held_out: bool) -> Result:
    seed = (2_000_000 if held_out else 1_000_000) + number
    return searched(random_still(seed, photos_once(folder, held_out), has_card=number % 10 > 2))


def report(title: str, stills: list[Result], photos: list[Result], least: float) -> None:
    def finds(results: list[Result]) -> list[tuple[int | None, Result]]:
        return [(card, each) for each in results for confidence, card in each.finds if confidence >= least]

    right = [each.stand_out[card] for card, each in finds(stills) if card is not None]
    cards, empty = (
        [clear for each in stills for clear in each.stand_out],
        [each for each in stills if not each.stand_out],
    )
    shares = len(right) / len(finds(stills + photos)), len(right) / len(cards), sum(right) / sum(cards)
    print(f"{title}: precision {shares[0]:.1%}; recall {shares[1]:.1%} of {len(cards)} cards,", end=" ")
    print(f"and {shares[2]:.1%} of the {sum(cards)} whose edges stand out")
    print(f"  false finds: {len(finds(empty))} in {len(empty)} stills without cards,", end=" ")
    print(f"{len(finds(photos))} in {len(photos)} searches of real photos")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--stills", type=int, default=1000)
    parser.add_argument("--tuning", action="store_true")
    given = parser.parse_args()
    real = [
        Still(each, None, size) for each in photos_in(given.photos, not given.tuning) for size in (ID_CARD, (63, 88))
    ]
    with multiprocessing.get_context("spawn").Pool() as pool:
        stills = pool.map(
            functools.partial(rendered, folder=given.photos, held_out=not given.tuning), range(given.stills)
        )
        photos = pool.map(searched, real)
    report("Found", stills, photos, FOUND)
    report("Sure", stills, photos, SURE)
    print(f"A search takes {np.median([each.seconds for each in stills]):.2f} s.")


if __name__ == "__main__":
    main()
