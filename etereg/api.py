"""`ete` and `ETE`: the entry points, which wire the stages together."""

import inspect
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Literal, TypeAlias

from etereg._typing import Array
from etereg.design.arrays import formula_for
from etereg.design.build import DataOptions, build_sample
from etereg.design.memory import DEFAULT_LIMIT, explaining_exhaustion
from etereg.design.table import Table
from etereg.estimation.models import WorkingModel, choose_models
from etereg.exceptions import EteError, emit, suggest
from etereg.options import FitOptions
from etereg.parallel import threads_for
from etereg.pipeline import fit_study
from etereg.results.ete import ETEResults

_Score: TypeAlias = str | Callable[[Array, Array], Any]
_Model: TypeAlias = str | WorkingModel


def ete(
    formula: str,
    data: Any = None,
    *,
    score: _Score | Sequence[_Score] | Mapping[str, Any] = "s1",
    model: _Model | tuple[_Model, _Model] = "linear",
    estimator: Literal["eif-bc", "eif", "moment", "aipw"] = "eif-bc",
    learner: Any = "glm",
    propensity: Any = None,
    clip: float = 0.01,
    folds: Any = 10,
    repeats: int | Literal["auto"] = 1,
    seed: int | None = 0,
    n_boot: int = 1000,
    cluster: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: Literal["drop", "raise"] = "drop",
    treated: Any = None,
    nuisances: Any = None,
    engine: Literal["formulaic", "patsy"] = "formulaic",
    max_memory: float | str = DEFAULT_LIMIT,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ETEResults:
    """Estimate how a treatment's effect varies with a baseline-predicted response.

    Parameters
    ----------
    formula : str
        ``outcome ~ treatment | post-treatment variables ~ covariates``. It is evaluated as Python
        code, so it must not come from an untrusted source.
    data : pandas, polars or pyarrow table, or mapping, optional
        Names that are not in it are looked up in the caller's scope.
    score : str, callable, list or dict
        ``"s1"``, ``"s0"``, ``"s1-s0"``, ``"s1/s0"``, ``"compliers"``, ``"always-takers"``,
        ``"never-takers"`` or a function ``r(s1, s0)``; a list of these; or a dict of these by
        post-treatment variable.
    model : str, WorkingModel or pair
        ``"constant"``, ``"linear"``, ``"quadratic"``, ``"cubic"``, ``"spline"``,
        ``"exponential"``, ``"logistic"``, a `WorkingModel`, or a ``(treated, control)`` pair.
    estimator : str
        ``"eif"`` is the published estimator, and ``"eif-bc"`` adds etereg's correction for the
        noise of the nuisances. ``"moment"`` is the plug-in estimator with a bootstrap. ``"aipw"``
        describes the learned score, held fixed.
    learner : str, estimator, family, list or dict
        ``"glm"``, ``"lasso"``, ``"forest"``, ``"xgboost"``, ``"ensemble"``, a scikit-learn
        estimator or a statsmodels family; a list of these for a Super Learner; or a dict with
        keys ``"propensity"``, ``"pv"`` and ``"outcome"``.
    propensity : float, column name or array, optional
        The probability of treatment, if it is known by design.
    clip : float
        Estimated propensities are kept within ``[clip, 1 - clip]``.
    folds : int, column name or array
        The number of cross-fitting folds, or each row's fold label. 1 is no cross-fitting.
    repeats : int
        The number of random splits to average over.
    seed : int or None
        The same call gives the same result for any ``n_jobs``. None draws a seed and reports it.
    n_boot : int
        Bootstrap draws for ``"moment"``.
    cluster, weights, subset : column name or array, optional
        Cluster labels, sampling weights, and a mask of the rows to use.
    missing : {"drop", "raise"}
        What to do with rows that lack a value that the analysis needs.
    treated : optional
        The treated level, where it is not obvious.
    nuisances : table, optional
        Your own out-of-fold predictions, in the form of ``res.nuisances``. Nothing is then fitted.
    engine : {"formulaic", "patsy"}
        The library that expands the formula's terms.
    max_memory : float or str
        A design that would need more is refused before it is built. Bytes, or text like "16GB".
    n_jobs : int, optional
        Parallel workers, as in joblib.
    progress : bool, optional
        By default a bar appears once the work has taken two seconds.

    Returns
    -------
    ETEResults

    Notes
    -----
    With ``s_z(X) = E[M(z) | X]`` and the score ``t = r(s1, s0)``, the target is the least-squares
    projection of ``E[Y(1) - Y(0) | t]`` onto the working model. It is identified if treatment is
    as good as random given the covariates, and both treatments are possible for everyone.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
    >>> res.params.index[:2].tolist()
    ['effect:Intercept', 'effect:score']
    """
    options = {name: value for name, value in locals().items() if name not in ("formula", "data")}
    return ETE._build(formula, data, _caller_scope(), options).fit()


class ETE:
    """A model that holds the checked sample, and can be fitted several times.

    The constructors take any option of `ete`. `fit` takes those that do not change the sample,
    and overrides what the constructor was given.

    Parameters
    ----------
    outcome, treatment : array_like
        One value per person.
    pv : array_like
        The post-treatment variable, or one column for each of several.
    covariates : array_like or table
        The baseline covariates, one column each, without an intercept.
    """

    def __init__(
        self, outcome: Any, treatment: Any, pv: Any, covariates: Any, **options: Any
    ) -> None:
        self._read(*formula_for(outcome, treatment, pv, covariates), {}, options)

    @classmethod
    def from_formula(cls, formula: str, data: Any = None, **options: Any) -> "ETE":
        """Build the model from a formula; see `ete`."""
        return cls._build(formula, data, _caller_scope(), options)

    def fit(self, **options: Any) -> ETEResults:
        """Fit the nuisances and solve the estimating equations; see `ete` for the options."""
        _check_names(options, _names(FitOptions))
        if isinstance(options.get("folds"), str):
            raise EteError("fit() no longer sees the table: pass the labels, as in folds=df['f'].")
        with explaining_exhaustion(), threads_for(*self._sample.covariates.matrix.shape):
            chosen = replace(self._options, **options)
            (fit,) = fit_study(self._sample, chosen)
            return ETEResults(fit, choose_models(chosen.model))

    def __repr__(self) -> str:
        return f"<ETE: {self._sample.formula}, {self._sample.nobs:,} rows>"

    @classmethod
    def _build(
        cls, formula: str, data: Any, scope: Mapping[str, Any], options: dict[str, Any]
    ) -> "ETE":
        model = cls.__new__(cls)
        model._read(formula, data, scope, options)
        return model

    def _read(
        self, formula: str, data: Any, scope: Mapping[str, Any], options: dict[str, Any]
    ) -> None:
        for_data = _names(DataOptions)
        _check_names(options, for_data + _names(FitOptions))
        self._options = FitOptions(**{k: v for k, v in options.items() if k not in for_data})
        given = DataOptions(**{k: v for k, v in options.items() if k in for_data})
        table, folds = Table(data), self._options.folds
        with explaining_exhaustion():
            self._sample = build_sample(formula, table, scope, given, spare=folds)
        if isinstance(folds, str):
            self._options = replace(self._options, folds=table[folds])
        emit(self._sample.warnings)


def _caller_scope() -> Mapping[str, Any]:
    """The names visible to whoever called the function that calls this one."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame and frame.f_back
    return {} if frame is None else ChainMap(frame.f_locals, frame.f_globals)


def _names(options: Any) -> list[str]:
    return [option.name for option in fields(options)]


def _check_names(options: Mapping[str, Any], known: list[str]) -> None:
    for name in options.keys() - set(known):
        if name in _names(DataOptions):
            raise EteError(f"{name}= decides the sample: give it when the model is built.")
        raise EteError(f"Unknown option {name!r}.{suggest(name, known)}")
