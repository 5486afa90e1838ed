"""`ete` and `ETE`: the entry points, which wire the stages together."""

import inspect
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Literal, TypeAlias

from etereg._typing import Array
from etereg.design.arrays import formula_for
from etereg.design.build import build_sample
from etereg.design.memory import DEFAULT_LIMIT, explaining_exhaustion
from etereg.design.options import DataOptions
from etereg.design.table import Table
from etereg.estimation.models import WorkingModel, choose_models
from etereg.exceptions import EteError, emit, unknown_option
from etereg.options import FitOptions
from etereg.parallel import threads_for
from etereg.pipeline import fit_study
from etereg.results.arms import MultiArmResults
from etereg.results.ete import ETEResults

_Score: TypeAlias = str | Callable[[Array, Array], Any]
_Model: TypeAlias = str | WorkingModel
_Estimator: TypeAlias = Literal["eif-bc", "eif", "moment", "aipw"]
# Any stands for MultiArmResults, so that a type checker asks no two-arm caller to narrow the type.
_Results: TypeAlias = ETEResults | Any


class _AsBuilt:
    """The default of each option of `ETE.fit`: whatever the constructor was given."""

    def __repr__(self) -> str:
        return "<as built>"


_AS_BUILT: Any = _AsBuilt()


class _UnknownOption(EteError, TypeError):
    """Also a TypeError, as Python raises for any other unknown keyword."""


def ete(
    formula: str,
    data: Any = None,
    *,
    score: _Score | Sequence[_Score] | Mapping[str, Any] = "s1",
    model: _Model | tuple[_Model, _Model] = "linear",
    estimator: _Estimator = "eif-bc",
    learner: Any = "glm",
    propensity: Any = None,
    clip: float = 0.01,
    folds: Any = 10,
    repeats: int | Literal["auto"] = 1,
    seed: int | None = 0,
    n_boot: int = 1000,
    cluster: Any = None,
    blocks: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: Literal["drop", "raise", "adjust"] = "drop",
    treated: Any = None,
    control: Any = None,
    labels: Mapping[str, str] | None = None,
    nuisances: Any = None,
    engine: Literal["formulaic", "patsy"] = "formulaic",
    max_memory: float | str = DEFAULT_LIMIT,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unknown: Any,
) -> _Results:
    """Estimate how a treatment's effect varies with a baseline-predicted response.

    Parameters
    ----------
    formula : str
        ``outcome ~ treatment | post-treatment variables ~ covariates``. It is evaluated as Python
        code, so it must not come from an untrusted source. The outcome and a post-treatment
        variable may be a time to an event: ``risk(time, event, horizon, cause=)``,
        ``survival(time, event, horizon)`` or ``rmst(time, event, horizon)``.
    data : pandas, polars or pyarrow table, or mapping, optional
        Names that are not in it are looked up in the caller's scope.
    score : str, callable, list or dict
        ``"s1"``, ``"s0"``, ``"s1-s0"``, ``"s1/s0"``, ``"compliers"``, ``"always-takers"``,
        ``"never-takers"`` or a function ``r(s1, s0)``; a list of these; or a dict of these by
        post-treatment variable. With ``"given"``, the formula's middle part is itself the score,
        measured at baseline.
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
    propensity : float, column name, array or mapping, optional
        The probability of treatment, if it is known by design. With several arms, a mapping from
        each arm to its own.
    clip : float
        Estimated propensities are kept within ``[clip, 1 - clip]``.
    folds : int, column name or array
        The number of cross-fitting folds, or each row's fold label. 1 is no cross-fitting.
    repeats : int or "auto"
        The number of random splits to average over. ``"auto"`` takes as many, from 10 to 200, as
        bring the split error below 5% of each standard error.
    seed : int or None
        The same call gives the same result for any ``n_jobs``. None draws a seed and reports it.
    n_boot : int
        Bootstrap draws for ``"moment"``.
    cluster : column name or array, optional
        Labels of rows whose errors may be correlated.
    blocks : column name, list of names or array, optional
        The strata, sites or matched sets within which treatment was randomised. The propensity
        is then each block's share in each arm.
    weights : column name or array, optional
        Sampling weights.
    subset : column name, array, query string or expression, optional
        The rows to use, such as ``"age >= 65"``.
    missing : {"drop", "raise", "adjust"}
        What to do with rows that lack a value. ``"adjust"`` keeps every row whose treatment is
        known: covariates are filled and flagged, and responses are taken as missing at random.
    treated : optional
        The treated level, where it is not obvious. With several arms, one arm or a list; by
        default all but the control.
    control : optional
        The control level. More than two arms need it.
    labels : mapping, optional
        The words to show for each column in summaries, plots and reports.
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
    **unknown
        Any other name is an error, which gives our spelling of another library's option.

    Returns
    -------
    ETEResults
        Or `MultiArmResults`, if more than one arm is compared with the control.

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
    options = dict(locals())
    del options["formula"], options["data"], options["unknown"]
    return ETE._build(formula, data, _caller_scope(), options | unknown).fit()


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
    **options
        As in `ete`.

    Examples
    --------
    >>> from etereg import ETE, datasets
    >>> df = datasets.simulate(1000)
    >>> ETE(df["Y"], df["Z"], df["M"], df[["X1", "X2", "X3"]]).fit().nobs
    1000
    """

    def __init__(
        self, outcome: Any, treatment: Any, pv: Any, covariates: Any, **options: Any
    ) -> None:
        self._read(*formula_for(outcome, treatment, pv, covariates), {}, options)

    @classmethod
    def from_formula(cls, formula: str, data: Any = None, **options: Any) -> "ETE":
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, **options
            As in `ete`.

        Returns
        -------
        ETE

        Examples
        --------
        >>> from etereg import ETE, datasets
        >>> ETE.from_formula("Y ~ Z | M ~ X1 + X2", datasets.simulate(1000))
        <ETE: Y ~ Z | M ~ X1 + X2, 1,000 rows>
        """
        return cls._build(formula, data, _caller_scope(), options)

    def fit(
        self,
        *,
        score: _Score | Sequence[_Score] | Mapping[str, Any] = _AS_BUILT,
        model: _Model | tuple[_Model, _Model] = _AS_BUILT,
        estimator: _Estimator = _AS_BUILT,
        learner: Any = _AS_BUILT,
        clip: float = _AS_BUILT,
        folds: Any = _AS_BUILT,
        repeats: int | Literal["auto"] = _AS_BUILT,
        seed: int | None = _AS_BUILT,
        n_boot: int = _AS_BUILT,
        nuisances: Any = _AS_BUILT,
        n_jobs: int | None = _AS_BUILT,
        progress: bool | None = _AS_BUILT,
        **unknown: Any,
    ) -> _Results:
        """Fit the nuisances and solve the estimating equations.

        Parameters
        ----------
        score, model, estimator, learner, clip, folds : optional
            As in `ete`. By default, each option is what the constructor was given.
        repeats, seed, n_boot, nuisances, n_jobs, progress : optional
            Likewise.
        **unknown
            Any other name is an error, also an option for reading the data, such as ``cluster``.

        Returns
        -------
        ETEResults
            Or `MultiArmResults`, if more than one arm is compared with the control.

        Examples
        --------
        >>> from etereg import ETE, datasets
        >>> model = ETE.from_formula("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
        >>> published, corrected = model.fit(estimator="eif"), model.fit()
        """
        passed, known = dict(locals()), _names(FitOptions)
        _check_names(unknown, known)
        if isinstance(folds, str):
            raise EteError("fit() no longer sees the table: pass the labels, as in folds=df['f'].")
        changes = {name: passed[name] for name in known if passed[name] is not _AS_BUILT}
        with explaining_exhaustion(), threads_for(*self._sample.covariates.matrix.shape):
            options = replace(self._options, **changes)
            fits, models = fit_study(self._sample, options), choose_models(options.model)
            return MultiArmResults(fits, models) if len(fits) > 1 else ETEResults(fits[0], models)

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
        chosen = DataOptions(**{k: v for k, v in options.items() if k in for_data})
        table, folds = Table(data), self._options.folds
        with explaining_exhaustion():
            self._sample = build_sample(
                formula, table, scope, chosen, folds, self._options.is_given
            )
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
    for name in options:
        if name in known:
            continue
        if name in _names(DataOptions):
            raise EteError(
                f"fit() cannot change {name}=, since the data have been read with it. Give it when "
                f"the model is built, as in ETE.from_formula(formula, data, {name}=...)."
            )
        raise _UnknownOption(str(unknown_option(name, known)))
