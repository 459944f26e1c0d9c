"""An ordered, interruptible map over threads, of which the caller's is one."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

in_worker: ContextVar[bool] = ContextVar("xiarray_in_worker", default=False)


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    """They are kept between calls, since starting them can take longer than the work."""
    return ThreadPoolExecutor(count, thread_name_prefix="xiarray")


if hasattr(os, "register_at_fork"):  # A child process has none of its parent's threads.
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def ordered_map(
    function: Callable[[_Item], _Result], items: Sequence[_Item], workers: int
) -> Iterator[_Result]:
    """Yield results in order. Only the outermost of nested maps uses threads."""
    if workers == 1 or len(items) <= 1 or in_worker.get():
        yield from map(function, items)
        return
    pending: deque[tuple[_Item, Future[_Result]]] = deque()

    def run(item: _Item) -> _Result:
        in_worker.set(True)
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
