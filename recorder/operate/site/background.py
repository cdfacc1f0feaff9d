"""Work that may take longer than a page can wait, done on a thread of its own and remembered."""

import logging
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Generic, NamedTuple, TypeVar

from recorder.base.errors import describe

log = logging.getLogger(__name__)

Key = TypeVar("Key", bound=Hashable)
Answer = TypeVar("Answer")
_MOST_KEPT = 100_000


class Failed(NamedTuple):
    cause: str


class BackgroundWork(Generic[Key, Answer]):
    """`work` is given the keys that wait, and answers at least the first.

    A new request takes the place of those that still wait, so that no queue can grow.
    """

    def __init__(self, name: str, work: Callable[[list[Key]], Mapping[Key, Answer]]) -> None:
        self._name = name
        self._work = work
        self._done: dict[Key, Answer | Failed] = {}
        self._wanted: list[Key] = []
        self._changed = threading.Condition()
        threading.Thread(target=self._run, name=name, daemon=True).start()

    def answers(self, keys: list[Key], patience: float) -> list[Answer | Failed | None]:
        """None for what is not ready after `patience` seconds."""
        with self._changed:
            self._wanted = keys
            self._changed.notify_all()
            self._changed.wait_for(lambda: all(key in self._done for key in keys), patience)
            answers = [self._done.get(key) for key in keys]
            for key, answer in zip(keys, answers, strict=True):
                if isinstance(answer, Failed):  # the next request tries it again
                    self._done.pop(key, None)
            self._wanted = [key for key, answer in zip(keys, answers, strict=True) if answer is None]
            return answers

    def give_way(self) -> None:
        """Drops what still waits. The page that wanted it asks again when it renews itself."""
        with self._changed:
            self._wanted = []

    def _waiting(self) -> list[Key]:
        return [key for key in self._wanted if key not in self._done]

    def _run(self) -> None:
        while True:
            with self._changed:
                waiting = self._changed.wait_for(self._waiting)
            found: Mapping[Key, Answer | Failed]
            try:
                found = self._work(waiting)
            except Exception as error:  # whatever it is, the thread must live, and the page must say it
                log.warning("the %s failed: %s", self._name, describe(error))
                found = {waiting[0]: Failed(describe(error))}
            with self._changed:
                if len(self._done) > _MOST_KEPT:
                    self._done.clear()
                self._done.update(found)
                self._changed.notify_all()
