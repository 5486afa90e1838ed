"""A follow-up on a grid of times."""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array

# The ways to leave, in the order in which they act at one time.
EVENT, COMPETING, CENSORED = range(3)
FOLLOWED = 3  # to the last horizon


@dataclass(frozen=True)
class Timeline:
    """Step ``k`` ends at ``grid[k]``. Its events come first, and censoring comes at its end."""

    grid: Array
    step: Array  # each row's last
    exit: Array  # and how it left

    @classmethod
    def of(cls, time: Array, status: Array, horizons: list[float], most_steps: int) -> "Timeline":
        """``status`` is 0 for censored, 1 for the event and 2 for a competing event."""
        end = max(horizons)
        exit = np.array([CENSORED, EVENT, COMPETING])[status.astype(np.intp)]
        exit[np.where(exit == CENSORED, time >= end, time > end)] = FOLLOWED
        is_censored = exit == CENSORED
        event_times, censoring_times = np.sort(time[exit < CENSORED]), time[is_censored]
        points = np.unique(event_times)
        if len(points) > most_steps:
            shared = [event_times, np.sort(censoring_times)]
            points = np.concatenate([_spaced(times, most_steps // 2) for times in shared])
        grid = np.union1d(points, [0.0, *horizons])
        step = np.searchsorted(grid, np.minimum(time, end))

        # Censoring moves to the nearer end of its step, by the count of events, so that the errors
        # cancel. If the grid holds every event time, it passes none, and there is no error.
        passed = np.searchsorted(event_times, censoring_times, side="right")
        by_end = np.searchsorted(event_times, grid, side="right")
        by_start, own = np.append(0, by_end[:-1]), step[is_censored]
        is_early = (censoring_times < grid[own]) & (passed - by_start[own] <= by_end[own] - passed)
        step[is_censored] = own - is_early
        return cls(grid, step, exit)

    @property
    def steps(self) -> int:
        return len(self.grid)

    def reach(self, exit: int) -> Array:
        """The half steps for which each row is at risk of leaving in this way; see `Cox`."""
        return 2 * self.step + 1 + np.sign(self.exit - exit)


def _spaced(ordered: Array, count: int) -> Array:
    """Quantiles that are among the values."""
    if len(ordered) <= count:
        return ordered
    return ordered[np.arange(1, count + 1) * len(ordered) // count - 1]
