"""A progress bar that appears only on long work that someone is watching."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._backend import listening
from .._data.options import check_flag

# A bar that was not asked for appears only after this long, so that quick calls stay silent.
_PATIENCE_SECONDS = 2.0


@contextmanager
def progress_bar(
    progress: bool | None, total: int | None, unit: str
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar. `None` means: in a terminal or a notebook."""
    if progress is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    else:
        shown = check_flag("progress", progress)
    if not shown:
        yield lambda done: None
        return
    from tqdm import tqdm

    delay = 0 if progress else _PATIENCE_SECONDS
    with tqdm(total=total, unit=f" {unit}", delay=delay, leave=bool(progress)) as bar:
        yield bar.update


@contextmanager
def following(advance: Callable[[int], object], amount: int, unit: str) -> Iterator[None]:
    """Advance a bar by `amount` in all: as loops report work in `unit`, the rest at the end."""
    lock, left = threading.Lock(), amount

    def listener(reported: str, done: int) -> None:
        nonlocal left
        with lock:
            done = min(done, left) if reported == unit else 0
            left -= done
            advance(done)

    with listening(listener):
        yield
    advance(left)


@contextmanager
def following_bar(progress: bool | None, total: int, unit: str) -> Iterator[None]:
    """A bar that follows all the work within."""
    with progress_bar(progress, total, unit) as advance, following(advance, total, unit):
        yield
