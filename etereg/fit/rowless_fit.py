"""Take the rows out of a fit's sample and models, and put bins in their place."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from etereg.design.design import Design
from etereg.estimation.curve_forms import Scale
from etereg.fit.binned_fit import (
    BinnedDesign,
    BinnedFit,
    BinnedSample,
    Bins,
    Counted,
    stand_in_rows,
)
from etereg.fit.fit import Fit
from etereg.inputs.coding.outcome import Coded
from etereg.inputs.covariates import forget_training_rows
from etereg.inputs.covariates.matrix import Covariates
from etereg.inputs.sample import Sample
from etereg.nuisance.bootstrap import Bootstrap
from etereg.nuisance.predictions import CrossFit, Nuisances, PVModel

_NONE = np.empty(0)
_NO_MODELS = (
    "These results were saved without their rows, and so without the models of the score, which "
    "can hold people's values. Use learner='glm' or 'lasso', or save them whole."
)
_NO_RECIPE = (
    "These results hold no rows, and a term among the covariates cannot be computed without them. "
    "Compute such terms as columns before the fit."
)


def shell(fit: Fit, keeps_models: bool) -> BinnedFit:
    """All of a fit that is not its rows, and as yet no bins; see `filled`."""
    recipe = forget_training_rows.recipe(fit.sample.covariates) if keeps_models else None
    covariates = recipe or forget_training_rows.bare(fit.sample.covariates)
    recorded = fit.recorded_outcome
    crossfit = _crossfit(fit, recipe is not None)
    training = fit.training
    if training is not None:
        arrays: dict[str, Any] = dict.fromkeys(("weights", "propensity_x", "given"))
        training = replace(training, x=_NONE, arm=_NONE, units=_NONE, regressions={}, **arrays)
    signs = (
        None if np.array_equal(m, fit.observed.y) else -1 if m.min() < 0 else 0
        for m in fit.observed.m
    )
    return BinnedFit(
        sample=_sample(fit.sample, covariates, recorded),
        settings=fit.settings,
        training=training,
        crossfit=crossfit,
        held_out=crossfit,
        bootstrap=None if fit.bootstrap is None else Bootstrap(None, []),  # type: ignore[arg-type]
        scores=fit.scores,
        study=fit.study and _sample(fit.study, covariates, recorded),
        arm=fit.arm,
        bins=(),
        scale=fit.estimator.scale,
        results={},
        pv_signs=tuple(signs),
        no_predictions="" if recipe else _NO_RECIPE if keeps_models else _NO_MODELS,
    )


def filled(
    fit: BinnedFit, bins: Sequence[Bins], scale: Scale, results: Mapping[tuple[Any, ...], Any]
) -> BinnedFit:
    sample = replace(fit.sample, design=replace(fit.sample.design, **stand_in_rows(bins[0])))
    return replace(fit, sample=sample, bins=tuple(bins), scale=scale, results=results)


def _sample(sample: Sample, covariates: Covariates, recorded: np.ndarray) -> BinnedSample:
    nobody = pd.RangeIndex(0)
    changed: dict[str, Any] = {
        "outcome": _variable(sample, sample.outcome, recorded),
        "treatment": replace(sample.treatment, values=_NONE),
        "pvs": tuple(_variable(sample, pv, pv.values) for pv in sample.pvs),
        "covariates": covariates,
        "design": _design(sample.design),
        "rows": replace(sample.rows, index=nobody, data_index=nobody, used=_NONE),
        "source": None,
    }
    same = {field.name: getattr(sample, field.name) for field in fields(Sample)}
    return BinnedSample(**(same | changed), sizes=tuple(sample.arm_sizes))


def _variable(sample: Sample, coded: Coded, values: np.ndarray) -> Coded:
    """Its made-up values have about the real spread, and a negative one only if those do."""
    mean, spread = values.mean(), values.std()
    lowest = min(mean - spread, -1e-9 * spread) if values.min() < 0 else max(mean - spread, 0)
    made_up = np.array([0.0, 1.0] if coded.is_indicator else [lowest, mean, mean + spread])
    event = coded.event
    if event is not None:
        event = replace(event, time=_NONE, status=_NONE, counted=event.counts(sample.design.arm))
    return replace(coded, values=made_up, event=event)


def _design(design: Design) -> BinnedDesign:
    return BinnedDesign(
        arm=_NONE,
        weights=_NONE,
        propensity=None if design.propensity is None else _NONE,
        names=design.names,
        population=design.population,
        root=_NONE,
        counted=Counted.of(design),
    )


def _crossfit(fit: Fit, keeps_models: bool) -> CrossFit:
    """Its nuisances show only the counts of folds and repeats, and whether noise was measured."""
    crossfit, first = fit.crossfit, fit.crossfit.repeats[0]
    noise = None if first.noise is None else _NONE
    blank = Nuisances(_NONE, _NONE, _NONE, first.fold.max(keepdims=True), noise)
    models = tuple(list(map(_model, arm)) for arm in crossfit.pv_models) if keeps_models else ()
    return replace(crossfit, repeats=(blank,) * len(crossfit.repeats), pv_models=models)


def _model(model: PVModel) -> PVModel:
    target = replace(model.target, values=_NONE)
    members = [
        partial(member, regression=replace(member.keywords["regression"], target=target))
        if isinstance(member, partial) and "regression" in member.keywords
        else member
        for member in model.members
    ]
    return PVModel(target, members)
