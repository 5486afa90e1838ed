"""The results of ``get_prediction()``."""

import pandas as pd

from etereg._pickling import PickledByName
from etereg._typing import Array
from etereg.estimation.inference import critical_value
from etereg.exceptions import EteError


class Prediction(PickledByName):
    """The frame of ``predict()``, under the names of statsmodels' prediction results.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The mean effect at each row's score, and its standard error.
    row_labels : Index
    """

    def __init__(self, frame: pd.DataFrame, df: int | None) -> None:
        self.predicted_mean = self.predicted = frame["estimate"].to_numpy(copy=True)
        self.se_mean = self.se = frame["std_err"].to_numpy(copy=True)
        self.var_pred_mean = self.se_mean**2
        self.row_labels, self._df = frame.index, df

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """The Wald interval for the mean effect at each row's score.

        Parameters
        ----------
        obs : bool
            Only False is accepted, since the spread of people's own effects is not identified.
        alpha : float

        Returns
        -------
        ndarray of shape (rows, 2)
        """
        if obs:
            raise EteError(
                "There is no interval for one person's own effect, which is never observed. "
                "conf_int() is for the mean effect at that person's score."
            )
        margins = critical_value(alpha, self._df) * self.se_mean
        return self.predicted_mean[:, None] + margins[:, None] * [-1, 1]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions with their intervals.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            With columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        lower, upper = self.conf_int(alpha=alpha).T
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        columns |= {"mean_ci_lower": lower, "mean_ci_upper": upper}
        return pd.DataFrame(columns, index=self.row_labels)
