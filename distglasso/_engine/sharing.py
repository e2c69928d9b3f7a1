"""Several pieces of work that share every pass, as the groups of one table do.

Each piece runs on a thread of its own, but only one runs at a time: the threads are coroutines.
A piece that asks for a pass waits until all have asked or ended, and one read then serves them all.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from distglasso._engine.passes import Map, Merge, Passes
from distglasso._statistics.side import Rows

_Ask = tuple[Map, Merge, Any]


class _Abandoned(BaseException):
    """Ends a waiting piece when another has failed."""


class _Piece(threading.Thread):
    def __init__(self, work: Callable[[], Any]):
        super().__init__(daemon=True)
        self._work, self._turn, self._paused = work, threading.Semaphore(0), threading.Semaphore(0)
        self.asks: _Ask | None = None
        self.answer: Any = None
        self.error: BaseException | None = None

    def run(self) -> None:
        try:
            self._wait()
            self.answer = self._work()
        except BaseException as error:
            self.error = error
        finally:
            self.asks = None
            self._paused.release()

    def ask(self, kind: str, summarise: Map, merge: Merge, plan: Any) -> Any:
        self.asks = summarise, merge, plan
        self._paused.release()
        return self._wait()

    def resume(self, answer: Any) -> None:
        """Let it run to its next pass, or to its end."""
        self.answer = answer
        self._turn.release()
        self._paused.acquire()
        if self.error is not None:
            raise self.error

    def abandon(self) -> None:
        self.answer = _Abandoned
        self._turn.release()

    def _wait(self) -> Any:
        self._turn.acquire()
        if self.answer is _Abandoned:
            raise _Abandoned
        return self.answer


def together(passes: Passes, works: Sequence[Callable[[], Any]], streamed: bool) -> list[Any]:
    """The results of all `works`, whose calls of `passes.reduce` are joined."""
    if not streamed:
        return [work() for work in works]
    pieces = [_Piece(work) for work in works]
    passes.deputy = lambda *ask: threading.current_thread().ask(*ask)  # type: ignore[attr-defined]
    try:
        for piece in pieces:
            piece.start()
        for piece in pieces:
            piece.resume(None)
        while waiting := [piece for piece in pieces if piece.asks]:
            answers = passes.read("pass", _each, _merge_each, [piece.asks for piece in waiting])
            for piece, answer in zip(waiting, answers, strict=True):
                piece.resume(answer)
        return [piece.answer for piece in pieces]
    finally:
        passes.deputy = None
        for piece in pieces:
            if piece.is_alive():
                piece.abandon()


def _each(asks: list[_Ask], rows: Rows) -> list[Any]:
    return [summarise(plan, rows) for summarise, _, plan in asks]


def _merge_each(asks: list[_Ask], left: list[Any], right: list[Any]) -> list[Any]:
    return [merge(plan, a, b) for (_, merge, plan), a, b in zip(asks, left, right, strict=True)]
