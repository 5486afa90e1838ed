"""``res.diagnostics``, with the lines and the warnings that its checks give to a fit."""

from contextlib import suppress
from functools import partial

import pandas as pd

from etereg._typing import Array
from etereg.base.results import Results
from etereg.checks import overlap_balance
from etereg.checks.discrimination import discrimination
from etereg.checks.dominant_rows import concentration_warnings
from etereg.checks.monotonicity import Monotonicity, monotonicity_warnings
from etereg.checks.randomisation import imbalance_warnings
from etereg.checks.risk_scale import risk_scale_warnings
from etereg.checks.score_strength import lucky_strength_warnings, rounded_down, strength_warnings
from etereg.checks.skewness import skewness_warnings
from etereg.checks.wrong_glm import balancing_warnings, missed_term_warnings
from etereg.exceptions import DataWarning, EteError, EteWarning
from etereg.fit import split_error
from etereg.fit.constant_ratio import bend_warnings, bent_slopes
from etereg.fit.fit import Fit
from etereg.fit.projection import PREDICTED_EFFECT, in_sample_warnings
from etereg.fit.weak_score_sets import has_line
from etereg.reporting import words
from etereg.reporting.number_tables import frame_table
from etereg.reporting.summary import EteSummary, Facts, TextTable
from etereg.results.contrasts import ArmContrast

_TAUTOLOGY = (
    "The effect curve is exact by definition: the scores predict the outcome itself in both arms. "
    f"It is no evidence of heterogeneity. {PREDICTED_EFFECT} That slope is 0 if the predictions "
    "say nothing of the effect, and 1 if they are right. Or use groups(), or score='s0'."
)


class Diagnostics(Results):
    """Checks of the score, of overlap and balance, and of the nuisance models.

    All of them use out-of-fold predictions, also for a fit without cross-fitting.
    """

    def __init__(self, contrast: ArmContrast) -> None:
        self._contrast = contrast

    @property
    def _fit(self) -> Fit:
        return self._contrast.fit

    @property
    def strength(self) -> float | pd.Series | None:
        """The score's signal variance over its standard error; below 3, the score is weak.

        A Series if there are several scores. None if the score is given, constant or not smooth.
        """
        found = self._contrast.strength
        return None if found is None else self._per_score(found.strength)

    @property
    def is_weak(self) -> bool:
        """Whether any score's strength is below 3. A given score is never weak."""
        return self._contrast.is_weak

    @property
    def reliability(self) -> float | pd.Series | None:
        """The estimated share of the learned score's variance that is signal.

        A value far outside 0 to 1 points to a miscalibrated learner or a leak.
        """
        found = self._contrast.strength
        return None if found is None else self._per_score(found.reliability)

    @property
    def shape_strength(self) -> float | None:
        """The strength in the working model's weakest direction, if it has several slopes."""
        return self._contrast.shape

    @property
    def split_error(self) -> pd.Series | None:
        """The standard error of ``params`` due to the random splits; None without repeats."""
        errors = split_error.split_error(self._contrast.projection)
        return None if errors is None else pd.Series(errors, self._contrast.projection.names)

    @property
    def overlap(self) -> pd.Series:
        """The propensity's range, the rows clipped, and each arm's effective size."""
        return pd.Series(self._contrast.overlap)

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
        found = self._contrast.monotonicity
        return found[0] if len(found) == 1 else list(found) or None

    def summary(self) -> EteSummary:
        """The score's strength, the propensity, the nuisances' fit and the largest imbalances."""
        tables: list[TextTable] = [
            Facts(words.population_facts(self._fit) + diagnostic_facts(self._contrast))
        ]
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
            frame = errors.to_frame().assign(std_err=self._contrast.projection.params.std_err)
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

    def _per_score(self, values: Array) -> float | pd.Series:
        if len(values) == 1:
            return float(values[0])
        return pd.Series(values, index=self._fit.score_names, copy=True)


def diagnostic_facts(own: ArmContrast) -> list[tuple[str, str]]:
    facts, fit, found = [], own.fit, own.overlap
    if own.strength is not None:
        miscalibrated = {fault.score for fault in own.strength.miscalibrated}
        for j, name in enumerate(fit.score_names):
            lead = f"{words.term(fit.sample, name)}: " if len(fit.scores) > 1 else ""
            text = f"{lead}{rounded_down(own.strength.strength[j])} (weak below 3)"
            text += f", reliability {own.strength.reliability[j]:.2f}"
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
    return facts + [words.monotonicity_fact(fit, check) for check in own.monotonicity]


def fit_warnings(own: ArmContrast) -> tuple[EteWarning, ...]:
    """Those that need the rows are among the cross-fit's own, in a fit without them."""
    fit, projection = own.fit, own.projection
    notes = [*fit.crossfit.warnings, *(_row_warnings(own) if fit.has_rows else ())]
    if not projection.is_flat:
        notes += strength_warnings(fit, own.strength, own.shape, has_line(projection))
    notes += [note for check in own.monotonicity for note in monotonicity_warnings(check)]
    notes += in_sample_warnings(projection) if fit.has_rows else []
    if projection.is_tautology:
        notes.append(DataWarning(_TAUTOLOGY, code="tautology"))
    return tuple({(note.cause, str(note)): note for note in notes}.values())


def model_warnings(own: ArmContrast) -> list[EteWarning]:
    """Where the curve's slope may not be what it seems."""
    projection = own.projection
    if projection.is_flat or projection.is_tautology or own.is_biased:
        return []
    notes = missed_term_warnings(own.fit) + balancing_warnings(own.fit)
    notes += risk_scale_warnings(own.fit, projection.curves)
    notes += bend_warnings(projection, bent_slopes(projection))
    return notes + lucky_strength_warnings(projection, own.strength)


def _row_warnings(own: ArmContrast) -> list[EteWarning]:
    notes = overlap_balance.overlap_warnings(own.fit, own.overlap)
    notes += imbalance_warnings(own.fit)
    notes += model_warnings(own)
    # Poor overlap, once named, needs no second warning about its heaviest rows.
    named = {type(note) for note in notes} - {DataWarning}
    extremes = concentration_warnings(own.projection) or skewness_warnings(own.fit)
    return notes + [warning for warning in extremes if type(warning) not in named]
