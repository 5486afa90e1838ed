"""``res.diagnostics``."""

from contextlib import suppress
from functools import partial

import pandas as pd

from etereg._typing import Array
from etereg.base.results import Results
from etereg.checks import overlap_balance
from etereg.checks.discrimination import discrimination
from etereg.checks.dominant_rows import concentration_warnings
from etereg.checks.failed_curve import separation_warnings
from etereg.checks.monotonicity import Monotonicity, check_monotonicity, monotonicity_warnings
from etereg.checks.randomisation import imbalance_warnings
from etereg.checks.score_strength import (
    rounded_down,
    score_strength,
    shape_strength,
    strength_warnings,
)
from etereg.checks.skewness import skewness_warnings
from etereg.exceptions import EteError, EteWarning
from etereg.fit import split_error
from etereg.fit.projection import Projection
from etereg.fit.weak_score_sets import has_line
from etereg.reporting import words
from etereg.reporting.number_tables import frame_table
from etereg.reporting.summary import EteSummary, Facts, TextTable


class Diagnostics(Results):
    """Checks of the score, of overlap and balance, and of the nuisance models.

    All of them use out-of-fold predictions, also for a fit without cross-fitting.
    """

    def __init__(self, projection: Projection) -> None:
        fit = self._fit = projection.fit
        self._projection = projection
        self._curved = not projection.is_flat
        self._strength = score_strength(fit)
        self._shape = shape_strength(projection) if self._strength else None
        self._overlap = overlap_balance.overlap(fit)
        principal = dict.fromkeys(score.pv for score in fit.scores if score.is_principal)
        self._monotonicity = []
        with suppress(EteError):  # shards only warn of it
            self._monotonicity = [check_monotonicity(fit, pv) for pv in principal]

    @property
    def strength(self) -> float | pd.Series | None:
        """The score's signal variance over its standard error; below 3, the score is weak.

        A Series if there are several scores. None if the score is given, constant or not smooth.
        """
        return self._per_score(self._strength.strength) if self._strength else None

    @property
    def is_weak(self) -> bool:
        """Whether any score's strength is below 3. A given score is never weak."""
        return self._strength is not None and self._strength.is_weak

    @property
    def reliability(self) -> float | pd.Series | None:
        """The estimated share of the learned score's variance that is signal.

        A value far outside 0 to 1 points to a miscalibrated learner or a leak.
        """
        return self._per_score(self._strength.reliability) if self._strength else None

    @property
    def shape_strength(self) -> float | None:
        """The strength in the working model's weakest direction, if it has several slopes."""
        return self._shape

    @property
    def split_error(self) -> pd.Series | None:
        """The standard error of ``params`` due to the random splits; None without repeats."""
        errors = split_error.split_error(self._projection)
        return None if errors is None else pd.Series(errors, self._projection.names)

    @property
    def overlap(self) -> pd.Series:
        """The propensity's range, the rows clipped, and each arm's effective size."""
        return pd.Series(self._overlap)

    @property
    def balance(self) -> pd.DataFrame:
        """Standardised differences between the arms, before and after propensity weighting."""
        return overlap_balance.balance(self._fit)

    @property
    def fit(self) -> pd.DataFrame:
        """Out-of-fold R-squared, RMSE and calibration slope; blank for a constant target."""
        return overlap_balance.nuisance_fit(self._fit)

    @property
    def calibration(self) -> pd.DataFrame:
        """Observed against predicted means, by decile of each nuisance."""
        return overlap_balance.calibration(self._fit)

    @property
    def discrimination(self) -> pd.Series | pd.DataFrame:
        """The score's ``c_statistic``, ``quartile_ratio`` and ``median_to_mean``.

        The c-statistic is for the response that the score predicts: among the controls for
        ``"s0"``, the treated for ``"s1"``, and both for ``"pooled"``. A given score is set against
        the outcome in both arms. For a time to an event it is Harrell's, up to the horizon. It is
        NaN for a score that contrasts the arms, and for a response that is not binary and has
        missing values.

        The ratios describe everyone's scores: the mean in the top quarter over that in the bottom
        one, and the median over the mean. They are NaN unless the bottom quarter's mean is
        positive. With several scores, the result is a frame with a column for each.
        """
        frame = discrimination(self._fit)
        return frame.iloc[:, 0] if frame.shape[1] == 1 else frame

    @property
    def ensemble_weights(self) -> pd.DataFrame | None:
        """The Super Learner's weights for each nuisance, averaged over the folds."""
        weights = self._fit.crossfit.ensemble_weights
        return pd.DataFrame.from_dict(weights, orient="index").fillna(0.0) if weights else None

    @property
    def monotonicity(self) -> Monotonicity | list[Monotonicity] | None:
        """The check for principal scores; a list if they concern several variables."""
        found = self._monotonicity
        return found[0] if len(found) == 1 else list(found) or None

    def summary(self) -> EteSummary:
        """The score's strength, the propensity, the nuisances' fit and the largest imbalances."""
        tables: list[TextTable] = [Facts(words.population_facts(self._fit) + self._facts())]
        with suppress(EteError):  # a fit in shards has none of these
            tables += self._tables()
        return EteSummary("Diagnostics", tables)

    def _tables(self) -> list[TextTable]:
        label, term = partial(words.label, self._fit.sample), partial(words.term, self._fit.sample)
        fit = self.fit.set_axis(["variable", "arm", "R2", "RMSE", "calibration slope"], axis=1)
        fit["variable"] = fit["variable"].map(label)
        tables = [frame_table(fit.rename(index=term), list(fit.columns), "Out-of-fold fit")]
        errors = self.split_error
        if errors is not None:
            frame = errors.to_frame().assign(std_err=self._projection.params.std_err)
            header, caption = ["split error", "std err"], "Error due to the random splits"
            tables.append(frame_table(frame.rename(index=term), header, caption))
        weights = self.ensemble_weights
        if weights is not None:
            shown = weights.rename(index=term)
            tables.append(frame_table(shown, list(shown.columns), "Ensemble weights", ".3f"))
        balance = self.balance
        if len(balance):
            largest = balance.iloc[(-balance["before"].abs()).argsort()[:5]].rename(index=label)
            caption = "Largest standardised differences between the arms"
            tables.append(frame_table(largest, ["unadjusted", "weighted"], caption, ".3f"))
        return tables

    def _facts(self) -> list[tuple[str, str]]:
        facts, fit, found = [], self._fit, self._overlap
        if self._strength is not None:
            miscalibrated = {fault.score for fault in self._strength.miscalibrated}
            for j, name in enumerate(fit.score_names):
                lead = f"{words.term(fit.sample, name)}: " if len(fit.scores) > 1 else ""
                text = f"{lead}{rounded_down(self._strength.strength[j])} (weak below 3)"
                text += f", reliability {self._strength.reliability[j]:.2f}"
                if j in miscalibrated:
                    text += "; the score is miscalibrated"
                facts.append(("Score strength", text))
        low, high = f"{found['min']:.3f}", f"{found['max']:.3f}"
        text = low if low == high else f"{low} to {high}"
        if not overlap_balance.is_by_design(fit):
            rows = words.count(int(found["clipped"]), "row")
            text += f"; {rows} clipped at {overlap_balance.bound_words(fit)}"
            if words.among(fit):
                text += " on a side that this population needs"
        facts.append(("Propensity", text))
        return facts + [words.monotonicity_fact(fit, check) for check in self._monotonicity]

    def _warnings(self) -> list[EteWarning]:
        notes = self._row_warnings() if self._fit.has_rows else []
        if self._curved:
            is_line = has_line(self._projection)
            notes += strength_warnings(self._fit, self._strength, self._shape, is_line)
        return notes + [note for c in self._monotonicity for note in monotonicity_warnings(c)]

    def _row_warnings(self) -> list[EteWarning]:
        notes = overlap_balance.overlap_warnings(self._fit, self._overlap)
        notes += imbalance_warnings(self._fit)
        notes += separation_warnings(self._fit, self._projection.models)
        # Poor overlap, once named, needs no second warning about its heaviest rows.
        named = {type(note) for note in notes}
        extremes = concentration_warnings(self._projection) or skewness_warnings(self._fit)
        return notes + [warning for warning in extremes if type(warning) not in named]

    def _per_score(self, values: Array) -> float | pd.Series:
        if len(values) == 1:
            return float(values[0])
        return pd.Series(values, index=self._fit.score_names, copy=True)
