"""A progress bar that appears only on long work that someone is watching."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._inputs.options import check_flag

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
