"""Hand one source's frames to each of its cloths, or those of a take that plays in its place."""

import fnmatch
import functools
import threading
from collections.abc import Sequence
from typing import Self

from jaxsar.streams.sources.source import FrameSource, LiveFrame
from jaxsar.streams.sources.take import JUMP_SECONDS, TakeSource
from jaxsar.takes.names import columns_by_name
from jaxsar.takes.take import Take


class Branch(FrameSource):
    """One cloth's share: the nameless points, and those whose names fit `pattern` and are not only another cloth's."""

    def __init__(self, pattern: str, own: Sequence[str], others: Sequence[str]) -> None:
        super().__init__()

        @functools.lru_cache(maxsize=64)
        def kept(names: tuple[str, ...]) -> list[int]:
            fitting = [at for at, name in enumerate(names) if not name or fnmatch.fnmatchcase(name, pattern)]
            among = [names[at] for at in fitting]
            foreign = set(columns_by_name(others, among)) - set(columns_by_name(own, among))
            return [at for place, at in enumerate(fitting) if place not in foreign]

        self._kept, self.fed_at = kept, -float("inf")
        self._pattern, self._all_names = pattern, tuple[str, ...]()

    def feed(self, frame: LiveFrame) -> None:
        kept, self.fed_at, self._all_names = self._kept(frame.names), frame.received_at, frame.names
        self._publish(_only(frame, kept))

    def own(self, frames: Sequence[LiveFrame]) -> list[LiveFrame]:
        """To find the cloth in. Names can come late, and until then a point may be of any cloth."""
        if self._pattern == "*":
            return list(frames)
        named = ((frame, [at for at, name in enumerate(frame.names) if name]) for frame in frames)
        return [_only(frame, kept) for frame, kept in named if kept]

    def trouble(self) -> str | None:
        names = self._all_names
        if self._pattern == "*" or not names or any(names[at] for at in self._kept(names)):
            return None
        some = [name for name in names if name]
        hint = f"The source has names such as {some[0]!r} and {some[-1]!r}." if some else "The source sends no names."
        return f"No point's name fits {self._pattern!r}. {hint}"

    def start(self) -> Self:
        return self

    def _receive(self) -> None:
        """It needs no thread, because `feed` brings the frames."""

    def advice(self) -> str:
        return "Check the cloth's source."


def _only(frame: LiveFrame, kept: list[int]) -> LiveFrame:
    return frame._replace(positions=frame.positions[kept], names=tuple(frame.names[at] for at in kept))


class Input:
    """The live source keeps running, and so recording, while a take plays."""

    def __init__(self, live: FrameSource) -> None:
        self.live, self.branches, self.playing = live, list[Branch](), ""
        self.active: FrameSource = live
        self._lock, self._origin, self._offset, self._time = threading.Lock(), live, 0.0, 0.0
        live.listeners.append(functools.partial(self._pass_on, live))

    @property
    def player(self) -> TakeSource | None:
        return self.active if isinstance(self.active, TakeSource) else None

    def mishaps(self) -> list[str]:
        """Frames are skipped by the cloths, and not here."""
        counts = vars(self.live.counts).items()
        return [f"{kind} {count}" for kind, count in counts if count and kind not in ("frames", "skipped")]

    def play(self, name: str, take: Take | None) -> None:
        """None goes back to the live source."""
        source = self.live if take is None else TakeSource(take)
        if source is not self.live:
            source.listeners.append(functools.partial(self._pass_on, source))
        with self._lock:
            before, self.active, self.playing = self.active, source.start(), name
        if before is not self.live:
            before.close()

    def _pass_on(self, origin: FrameSource, frame: LiveFrame) -> None:
        with self._lock:
            if origin is not self.active:
                return
            if origin is not self._origin:
                self._origin, self._offset = origin, self._time + JUMP_SECONDS - frame.time
            self._time = frame.time + self._offset
            for branch in self.branches:
                branch.feed(frame._replace(time=self._time))

    def close(self) -> None:
        for source in (*self.branches, self.active, self.live):
            source.close()
