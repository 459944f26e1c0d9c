"""What the plots share: new axes, and labels that do not overprint."""

from collections.abc import Sequence
from typing import Any

from .._data.options import require

_LONGEST = 24  # Characters.
_SMALLEST = 6  # Points.


def matplotlib(part: str = "") -> Any:
    return require(f"matplotlib.{part}".rstrip("."), "plot", "`xiarray.plot`")


def own_axes(ax: Any, **options: Any) -> Any:
    return matplotlib("pyplot").subplots(layout="constrained", **options)[1] if ax is None else ax


def shortened(name: Any) -> str:
    """Without its middle, since long names tend to differ at one end or the other."""
    text = " ".join(str(name).split("\n"))
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 9]}…{text[-8:]}"


def room(axis: Any) -> float:
    """Its length in points, less what labels and legends are likely to take."""
    box = axis.axes.bbox
    return 0.7 * (box.width if axis.axis_name == "x" else box.height) * 72 / axis.figure.dpi


def name_ticks(axis: Any, names: Sequence[Any]) -> None:
    """At 0, 1, 2 and so on. To fit, they are turned upright, then made smaller, then thinned."""
    texts, each = list(map(shortened, names)), room(axis) / max(len(names), 1)
    usual = axis.get_major_ticks(1)[0].label1.get_size()
    is_level = axis.axis_name == "y" or 0.6 * usual * (max(map(len, texts), default=0) + 1) < each
    size = min(usual, max(_SMALLEST, each / 1.1))
    shown = range(0, len(texts), int(1.09 * size / each) + 1)
    style = {"parse_math": False, "rotation": 0 if is_level else 90, "size": size}
    axis.set_ticks(list(shown), [texts[i] for i in shown], **style)


def date_ticks(axis: Any) -> None:
    dates = matplotlib("dates")
    axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))
