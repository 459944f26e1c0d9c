"""An ordered, interruptible map over threads, of which the caller's is one."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_in_worker: ContextVar[bool] = ContextVar("xiarray_in_worker", default=False)

_blas_is_held = threading.Lock()


@cache
def _helpers(count: int, flushes: bool) -> ThreadPoolExecutor:
    """They are kept between calls, since starting them can take longer than the work.

    XLA `flushes` subnormal numbers to 0, and a thread inherits that from the one that starts it. So
    the helpers of JAX's calls never serve NumPy's.
    """
    return ThreadPoolExecutor(count, thread_name_prefix="xiarray")


if hasattr(os, "register_at_fork"):  # A child process has none of its parent's threads.
    os.register_at_fork(after_in_child=_helpers.cache_clear)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's own threads would fight with ours, and spin on when they are done.

    The limit is the whole process's, and only the thread that set it can be sure to lift it. So one
    thread at a time holds it, and the others go on without waiting.
    """
    if not _blas_is_held.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _blas_is_held.release()


def ordered_map(
    function: Callable[[_Item], _Result], items: Sequence[_Item], workers: int
) -> Iterator[_Result]:
    """Yield results in order. Only the outermost of nested maps uses threads."""
    if workers == 1 or len(items) <= 1 or _in_worker.get():
        yield from map(function, items)
        return
    pending: deque[tuple[_Item, Future[_Result]]] = deque()
    helpers = _helpers(workers - 1, sys.float_info.min / 2 == 0)

    def run(item: _Item) -> _Result:
        _in_worker.set(True)
        return function(item)

    def offered(item: _Item) -> Future[_Result]:
        try:
            return helpers.submit(copy_context().run, run, item)
        except RuntimeError:  # Python is exiting, but JAX still has a call to finish.
            return Future()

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

    with one_blas_thread():
        try:
            for item in items:
                pending.append((item, offered(item)))
                # A short queue bounds the results held at once.
                if len(pending) > 4 * workers:
                    yield oldest()
            while pending:
                yield oldest()
        finally:
            wait([future for _, future in pending if not future.cancel()])
