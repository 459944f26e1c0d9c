"""An ordered, interruptible map over threads, of which the caller's is one."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from functools import cache, cached_property
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_in_worker: ContextVar[bool] = ContextVar("xiarray_in_worker", default=False)


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    """They are kept between calls, since starting them can take longer than the work."""
    return ThreadPoolExecutor(count, thread_name_prefix="xiarray")


if hasattr(os, "register_at_fork"):  # A child process has none of its parent's threads.
    os.register_at_fork(after_in_child=_helpers.cache_clear)


class _OneBlasThread:
    """Holds BLAS to one thread while any map runs, since its threads would fight with ours.

    The limit is the whole process's, so the first map to begin sets it, and the last lifts it.
    """

    def __init__(self) -> None:
        self.lock, self.maps = threading.Lock(), 0

    @cached_property
    def libraries(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self.lock:
            if not self.maps:
                self.limit = self.libraries.limit(limits=1)
            self.maps += 1

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.maps -= 1
            if not self.maps:
                self.limit.restore_original_limits()


_one_blas_thread = _OneBlasThread()


def ordered_map(
    function: Callable[[_Item], _Result], items: Sequence[_Item], workers: int
) -> Iterator[_Result]:
    """Yield results in order. Only the outermost of nested maps uses threads."""
    if workers == 1 or len(items) <= 1 or _in_worker.get():
        yield from map(function, items)
        return
    pending: deque[tuple[_Item, Future[_Result]]] = deque()

    def run(item: _Item) -> _Result:
        _in_worker.set(True)
        return function(item)

    def oldest() -> _Result:
        """Until its result is there, take over the items that no helper has begun."""
        for number, (item, future) in enumerate(list(pending)):
            if not pending[0][1].done() and future.cancel():
                own: Future[_Result] = Future()
                own.set_result(copy_context().run(run, item))
                pending[number] = item, own
        result = pending[0][1].result()
        pending.popleft()
        return result

    with _one_blas_thread:
        try:
            for item in items:
                pending.append((item, _helpers(workers - 1).submit(copy_context().run, run, item)))
                # A short queue bounds the results held at once.
                if len(pending) > 4 * workers:
                    yield oldest()
            while pending:
                yield oldest()
        finally:
            wait([future for _, future in pending if not future.cancel()])
