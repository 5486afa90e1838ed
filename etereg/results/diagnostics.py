"""``res.diagnostics``."""

from functools import partial

import pandas as pd

from etereg._typing import Array
from etereg.analyses import checks, splits
from etereg.analyses.concentration import concentration_warnings
from etereg.analyses.principal import Monotonicity, check_monotonicity, monotonicity_warnings
from etereg.analyses.projection import Projection
from etereg.analyses.robust import has_line
from etereg.analyses.skewness import skewness_warnings
from etereg.analyses.strength import rounded_down, score_strength, shape_strength, strength_warnings
from etereg.exceptions import EteWarning
from etereg.reporting import words
from etereg.reporting.summary import EteSummary, Facts, TextTable
from etereg.reporting.tables import frame_table
from etereg.results.common import Results


class Diagnostics(Results):
    """Checks of the score, of overlap and balance, and of the nuisance models.

    All of them use out-of-fold predictions, also for a fit without cross-fitting.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> diagnostics = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500)).diagnostics
    >>> diagnostics.is_weak
    False
    """

    def __init__(self, projection: Projection) -> None:
        fit = self._fit = projection.fit
        self._projection = projection
        self._curved = not projection.is_flat
        self._strength = score_strength(fit)
        self._shape = shape_strength(projection) if self._strength else None
        self._overlap = checks.overlap(fit)
        principal = dict.fromkeys(score.pv for score in fit.scores if score.is_principal)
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
        errors = splits.split_error(self._projection)
        return None if errors is None else pd.Series(errors, self._projection.names)

    @property
    def overlap(self) -> pd.Series:
        """The propensity's range, the rows clipped, and each arm's effective size."""
        return pd.Series(self._overlap)

    @property
    def balance(self) -> pd.DataFrame:
        """Standardised differences between the arms, before and after propensity weighting."""
        return checks.balance(self._fit)

    @property
    def fit(self) -> pd.DataFrame:
        """Out-of-fold R-squared, RMSE and calibration slope; blank for a constant target."""
        return checks.nuisance_fit(self._fit)

    @property
    def calibration(self) -> pd.DataFrame:
        """Observed against predicted means, by decile of each nuisance."""
        return checks.calibration(self._fit)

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
        """The score's strength, the propensity, the nuisances' fit and the largest imbalances.

        Returns
        -------
        EteSummary
            It prints as text, and has ``as_html()`` and ``as_latex()``.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> diagnostics = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500)).diagnostics
        >>> "Out-of-fold fit" in diagnostics.summary().as_text()
        True
        """
        label, term = partial(words.label, self._fit.sample), partial(words.term, self._fit.sample)
        fit = self.fit.set_axis(["variable", "arm", "R2", "RMSE", "calibration slope"], axis=1)
        fit["variable"] = fit["variable"].map(label)
        tables: list[TextTable] = [Facts(self._facts())]
        tables.append(frame_table(fit.rename(index=term), list(fit.columns), "Out-of-fold fit"))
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
        return EteSummary("Diagnostics", tables)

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
        if not checks.is_by_design(fit):
            text += (
                f"; {words.count(int(found['clipped']), 'row')} clipped at {fit.settings.clip:g}"
            )
        facts.append(("Propensity", text))
        return facts + [words.monotonicity_fact(fit, check) for check in self._monotonicity]

    def _warnings(self) -> list[EteWarning]:
        notes = checks.overlap_warnings(self._fit, self._overlap)
        # Poor overlap, once named, needs no second warning about its heaviest rows.
        named = {type(note) for note in notes}
        extremes = concentration_warnings(self._projection) or skewness_warnings(self._fit)
        notes += [warning for warning in extremes if type(warning) not in named]
        if self._curved:
            is_line = has_line(self._projection)
            notes += strength_warnings(self._fit, self._strength, self._shape, is_line)
        return notes + [note for c in self._monotonicity for note in monotonicity_warnings(c)]

    def _per_score(self, values: Array) -> float | pd.Series:
        if len(values) == 1:
            return float(values[0])
        return pd.Series(values, index=self._fit.score_names, copy=True)
