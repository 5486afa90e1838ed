"""Type aliases shared by every stage."""

from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:  # matplotlib is imported only to draw
    Axes = Figure = Any

__all__ = ["Array", "Axes", "Figure"]

Array = NDArray[Any]
