"""Hand the newest value from one thread to another, so that no backlog builds up."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class Mailbox(Generic[_Value]):
    def __init__(self, merge: Callable[[_Value, _Value], _Value] = lambda _old, new: new) -> None:
        """`merge` makes one value of that which waits and a new one."""
        self.closed = False
        self.failure: Exception | None = None
        self._merge, self._changed = merge, threading.Condition()
        self._waiting: _Value | None = None

    def put(self, value: _Value) -> bool:
        """It never waits. True means that the value before was not taken."""
        with self._changed:
            old = self._waiting
            self._waiting = value if old is None else self._merge(old, value)
            self._changed.notify_all()
        return old is not None

    def take(self, timeout: float | None = None) -> _Value | None:
        """None if nothing comes in time, or if it is closed and empty. It raises the failure that closed it."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting is not None or self.closed, timeout)
            value, self._waiting = self._waiting, None
        if self.failure:
            raise self.failure
        return value

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify_all()

    def serve(self, produce: Callable[[], object]) -> None:
        """Run what fills the mailbox, and close it at the end. A failure is raised to whoever takes from it."""
        try:
            produce()
        except Exception as error:
            self.failure = error
        self.close()
