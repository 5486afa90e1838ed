"""Find what an earlier release got wrong in the results that it saved, and have them say so."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from etereg._pickling import find
from etereg.checks.overlap_balance import overlap
from etereg.checks.score_strength import is_weak, score_strength
from etereg.checks.skewness import skewness_warnings
from etereg.checks.wrong_glm import needs_balancing
from etereg.design.blocks import block_shares
from etereg.design.sandwich import crossing_blocks
from etereg.estimation.quasi_likelihood import QuasiCurve
from etereg.exceptions import EteError, FitWarning, spelled
from etereg.fit.fit import Fit, pooling_share
from etereg.fit.groups import DEFAULT_GROUPS, has_heaps
from etereg.fit.heaps import heap_runs
from etereg.fit.projection import has_false_root
from etereg.fit.trend_test import trend_test
from etereg.inputs.coding.outcome import OUTCOME, code_warnings
from etereg.nuisance.folds.plan import leaks
from etereg.nuisance.folds.random_split import is_ordered_by_share
from etereg.nuisance.training_data import Span

_TOO_SMALL = (
    "These results were saved by etereg 0.1.0, whose standard errors for a learned score are too "
    "small when the score is noisy."
)
_CAUTION = ("Caution", "saved by an earlier etereg, which got this design wrong; fit it again")
_STALE_GROUPS = ("Caution", "any groups or rankings that an earlier etereg made of it are wrong")


def design_faults(fit: Fit) -> Iterator[str]:
    """What the releases up to 0.2.0 got wrong in this fit, each as a clause."""
    sample = fit.study or fit.sample
    design, training = sample.design, fit.training
    if training is not None:
        spans = Span(training.x, bool(training.absorbed_levels))
        if design.needs_balancing(spans):
            yield "its models ignored that the chance of treatment varies, which biases slopes"
        if fit.completed and design.unmodelled_sites(spans) is not None:
            yield "its missing or censored values were completed without regard to the sites"
        folds = int(fit.crossfit.repeats[0].fold.max()) + 1
        is_repeated = len(fit.crossfit.repeats) > 1 and training.dealt_folds
        if is_repeated and is_ordered_by_share(design.arm, training.units, folds):
            yield "its repeats dealt nearly the same folds, so its split error is too small"
        if leaks(sample, training.units):
            yield "its score learned each cluster's luck from covariates that describe the clusters"
    if design.cells is not None and design.blocks is not None:
        _, shared_out = block_shares(design.blocks, design.arm, design.clusters, design.weights, [])
        if shared_out != "units":
            yield "its blocks' shares ignored that the weights differ by arm"
        if crossing_blocks(design.cells).any():
            yield "its standard errors mishandled small blocks that cross clusters"
    if design.propensity is None and design.bounds(fit.settings.clip).min() < fit.settings.clip:
        yield "clip was too large for its smallest arm, so its standard errors are too small"


def fit_faults(fit: Fit) -> Iterator[str]:
    """What the releases up to 0.3.0 got wrong in this fit, each as a clause."""
    design, share = fit.sample.design, pooling_share(fit.study or fit.sample)
    if any(not np.isclose(score.treated_share or share, share, 0, 1e-9) for score in fit.scores):
        yield "each arm pooled its score in other shares, so the arms' curves cannot be compared"
    if design.propensity is None and fit.settings.estimator != "moment":
        ends, bounds = overlap(fit), design.bounds(fit.settings.clip)
        for z, least in enumerate((1 - ends["max"], ends["min"])):
            if z not in design.population.needed_arms and least < 1.001 * bounds[z]:
                yield "clip gave weight to people outside its population"
    if not fit.has_rows:
        with suppress(EteError):
            if is_weak(fit) and trend_test(fit).pvalue < 0.05:
                yield "its trend may come from an effect that varies with something else"
        if any(_has_heap(fit, j) for j in range(len(fit.scores))):
            yield "its bins sorted a heap of similar people by their outcome"
        return
    if design.df != design.unit_counts.nominal_df:
        yield "a few units hold most of its weight, so its intervals are too narrow"
    if needs_balancing(fit):
        yield "its GLMs are wrong in a way that confounding turns into a false slope"


def _has_heap(fit: Any, j: int) -> bool:
    """From the edges of the bins of a fit without rows."""
    strength, bins = score_strength(fit), fit.bins[j]
    if strength is None or len(bins.edges) <= DEFAULT_GROUPS + 1:
        return False
    scores = np.interp(np.linspace(0, 1, 2000), bins.shares, bins.edges)
    # The least error that a score of this strength can have, which is that of its level.
    error = fit.scale.spread[j] / (2 * max(strength.strength[j], 1.0))
    return bool(heap_runs(scores, np.ones(2000), np.full(2000, error**2)))


def analysis_faults(fit: Fit) -> Iterator[str]:
    """What they got wrong in its groups and rankings alone."""
    if not fit.has_rows:
        return
    if np.ndim(fit.ranking_mass):
        yield "a wrong propensity misplaced the population's quantiles"
    if has_heaps(fit):
        yield "cuts sorted a heap of similar people by their outcome"


def flag(release: str, faults_of: Callable[[Fit], Iterator[str]], is_whole: bool, fit: Any) -> None:
    """A fact heads the summary of every analysis, and the fit's own gives the reasons."""
    faults = "; ".join(dict.fromkeys(faults_of(fit)))
    if not faults:
        return
    saved = f"These results were saved by etereg {release} or earlier"
    text = f"{saved}, and are wrong: {faults}. Call ete() again; refit() is not enough."
    if not is_whole:
        text = f"{saved}, whose groups and rankings of them were wrong: {faults}. Make those again."
    if text not in map(str, fit.sample.warnings):
        vars(fit.sample)["warnings"] = (*fit.sample.warnings, _wrong(text))
    caution = _CAUTION if is_whole else _STALE_GROUPS
    if caution not in fit.crossfit.facts:
        vars(fit.crossfit)["facts"] = (*fit.crossfit.facts, caution)


def add_checks(res: Any) -> None:
    """The warnings that the releases up to 0.3.0 lacked."""
    if not res._fit.has_rows:
        return
    sample = res._fit.sample
    if not (sample.outcome.event or sample.code_warnings):
        of_codes = code_warnings(sample.outcome, spelled(sample.outcome.name), OUTCOME)
        vars(sample)["warnings"] = (*sample.warnings, *of_codes)
    found = [*res._warnings, *find("etereg.results.diagnostics", "model_warnings")(res._contrast)]
    found += [note for note in skewness_warnings(res._fit) if note.code == "skewed-end"]
    curves = [curve for curve in res._projection.curves if isinstance(curve, QuasiCurve)]
    if any(QuasiCurve.of(curve.link, res._fit.estimator).is_bounded for curve in curves):
        text = (
            "These results were saved by etereg 0.3.0 or earlier, and may be wrong: a few extreme "
            "scores can rule the ratio's curve. refit() corrects it."
        )
        found.append(_wrong(text))
    vars(res._contrast)["warnings"] = tuple({str(note): note for note in found}.values())


def flag_false_root(res: Any) -> None:
    if has_false_root(res._projection):
        text = (
            "These results were saved by etereg 0.2.0 or earlier, and are wrong: the curve is a "
            "saturated root, which misses an arm's mean. Use refit(model='odds-ratio')."
        )
        vars(res._contrast)["warnings"] = (_wrong(text), *res._warnings)


def _wrong(text: str) -> FitWarning:
    return FitWarning(text, code="wrong-when-saved")


def flag_small_errors(res: Any) -> None:
    if res._fit.settings.estimator == "aipw" and not res._projection.is_flat:
        stale = _wrong(f"{_TOO_SMALL} refit() corrects them.")
        vars(res._contrast)["warnings"] = (*res._warnings, stale)


def flag_groups(groups: Any) -> None:
    if groups.fit.bootstrap is None:
        stale = _wrong(f"{_TOO_SMALL} groups() on the fit corrects them.")
        vars(groups)["warnings"] = (*groups.warnings, stale)
