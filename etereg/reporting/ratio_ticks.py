"""Ticks for the logarithmic axis of a ratio. Import it only to draw, since it loads matplotlib."""

from typing import Any

from matplotlib.ticker import Locator, LogLocator, MaxNLocator

_NARROW = 6  # the top over the bottom, below which steps of 1, 2 and 5 give too few ticks


class RatioLocator(Locator):
    """Even steps over a narrow range, and 0.2, 0.5, 1, 2, 5 and so on over a wide one."""

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Any:
        if vmax > _NARROW * vmin:
            return LogLocator(subs=(1, 2, 5), numticks=20).tick_values(vmin, vmax)
        return MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(vmin, vmax)
