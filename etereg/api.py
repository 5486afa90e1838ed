"""`ete` and `ETE`: the entry points, which wire the stages together."""

import inspect
import math
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import wraps
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

from etereg._typing import Array
from etereg.base.storage import StoredModel
from etereg.estimation.working_model import WorkingModel
from etereg.exceptions import EteError, emit, unknown_option
from etereg.fit_options import FitOptions
from etereg.inputs.build_sample import build_sample
from etereg.inputs.data_options import DataOptions
from etereg.inputs.formula.from_arrays import formula_for
from etereg.inputs.parse_call import ParsedCall
from etereg.inputs.sample import Sample
from etereg.inputs.table.read_table import Table
from etereg.memory_limit import (
    DEFAULT_LIMIT,
    OR_SHARDS,
    Limit,
    TooLarge,
    check_memory,
    explaining_exhaustion,
)
from etereg.parallel import threads_for
from etereg.pipeline import fit_bytes, projections
from etereg.recommended import with_study
from etereg.results.ete import ETEResults
from etereg.results.joint import gathered
from etereg.shards.run_shards import ShardedTable, check_shards

P = ParamSpec("P")
T = TypeVar("T")

_Score: TypeAlias = str | Callable[[Array, Array], Any]
_Model: TypeAlias = str | WorkingModel
_Models: TypeAlias = _Model | tuple[_Model, _Model]
_Population: TypeAlias = Literal["all", "treated", "control", "overlap"]
_Estimator: TypeAlias = Literal["eif-bc", "eif", "moment", "aipw"]
# Any stands for the joint results, so that a type checker asks no plain caller to narrow the type.
_Results: TypeAlias = ETEResults | Any


class _AsBuilt:
    """The default of each option of `ETE.fit`: whatever the constructor was given."""

    def __repr__(self) -> str:
        return "<as built>"


_AS_BUILT: Any = _AsBuilt()


class _UnknownOption(EteError, TypeError):
    """Also a TypeError, as Python raises for any other unknown keyword."""


def _knowing_its_call(function: Callable[P, T]) -> Callable[P, T]:
    """Pass on the caller's scope, and the keywords as they were typed.

    An option that is stated wins over ``study=``, also where it equals the signature's default.
    """

    @wraps(function)
    def called(*args: P.args, **kwargs: P.kwargs) -> T:
        kwargs["_call"] = _caller_scope(), dict(kwargs)
        return function(*args, **kwargs)

    return called


@_knowing_its_call
def ete(
    formula: str,
    data: Any = None,
    *,
    study: Literal["trial", "observational"] | None = None,
    score: _Score | Sequence[_Score] | Mapping[str, Any] = "s1",
    model: _Models | Mapping[str, _Models] = "linear",
    estimator: _Estimator = "eif-bc",
    learner: Any = "glm",
    population: _Population = "all",
    propensity: Any = None,
    clip: float = 0.01,
    folds: Any = 10,
    repeats: int | Literal["auto"] = 1,
    seed: int | None = 0,
    n_boot: int = 1000,
    cluster: Any = None,
    blocks: Any = None,
    strata: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: Literal["drop", "raise", "adjust"] = "drop",
    treated: Any = None,
    control: Any = None,
    labels: Mapping[str, str] | None = None,
    nuisances: Any = None,
    engine: Literal["formulaic", "patsy"] = "formulaic",
    max_memory: float | str = DEFAULT_LIMIT,
    shards: int | None = None,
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
        ``survival(time, event, horizon)`` or ``rmst(time, event, horizon)``. Join several outcomes
        with ``+``: they share one score, and get one covariance.
    data : pandas, polars, pyarrow, DuckDB or Dask table, or mapping, optional
        Names that are not in it are looked up in the caller's scope.
    study : {"trial", "observational"}, optional
        The recommended analysis. It sets the options below that you do not state, and the summary
        says what it chose.

        - ``propensity``: ``"randomised"`` in a trial without ``blocks``. In an observational study
          it is fitted, and each arm's GLMs are weighted by its inverse.
        - ``score``: where M is the outcome, ``"pooled"`` in a trial and otherwise ``"s0"``.
        - ``model``: ``"odds-ratio"`` where that outcome is an event, if that curve exists.
        - ``missing``: ``"adjust"``, with a bound on its weights that fades as an arm grows.
        - ``repeats``: as many, up to 200, as settle the groups and the trend test. A large table
          gets few, and a learner other than ``"glm"`` at most 10.
    score : str, callable, list or dict
        What people are sorted by. M is the post-treatment variable.

        - ``"s1"``, ``"s0"``: M as predicted under treatment, or under control.
        - ``"pooled"``: ``p s1 + (1 - p) s0``, for the treated share ``p``. It is learned from both
          arms, and so mixes in part of the effect.
        - ``"s1-s0"``, ``"s1/s0"``: how much the treatment is predicted to change M.
        - ``"compliers"``, ``"always-takers"``, ``"never-takers"``: the chance of being one, for
          an M of 0 or 1 that treatment never lowers.
        - ``"given"``: the formula's middle part itself, measured at baseline.
        - A function ``r(s1, s0)``. A list, or a dict by variable, gives several scores.
    model : str, WorkingModel, pair or dict
        The shape of each arm's mean outcome in the score.

        - ``"constant"``: flat, so that the effect is the average effect.
        - ``"linear"``, ``"quadratic"``, ``"cubic"``: a polynomial.
        - ``"spline"``: a natural cubic spline with four knots.
        - ``"odds-ratio"`` (events), ``"risk-ratio"`` (events, counts or costs): the log ratio is
          a line in the logit or the log of the score, by quasi-likelihood. A score that is not a
          probability, or not positive, enters as it is.
        - ``"exponential"``, ``"logistic"``: exp or expit of a line, by least squares.
        - A `WorkingModel`; a ``(treated, control)`` pair; or a dict by outcome, in which those
          left out get a line.
    estimator : str
        ``"eif"`` is the published estimator, and ``"eif-bc"`` adds etereg's correction for the
        noise of the nuisances. ``"moment"`` is the plug-in estimator with a bootstrap. ``"aipw"``
        describes the learned score, held fixed.
    learner : str, estimator, family, list or dict
        How the treatment, M and the outcome are predicted from the covariates.

        - ``"glm"``: logistic regression for two values, and otherwise least squares.
        - ``"lasso"``: the same, with a cross-validated penalty.
        - ``"xgboost"``: boosted trees that start from the GLM.
        - ``"forest"``: a random forest. ``"ensemble"`` blends it with the GLM.
        - A scikit-learn estimator, or a statsmodels family.
        - A list, for a Super Learner over them; or a dict with any of the keys ``"propensity"``,
          ``"pv"`` and ``"outcome"``.
    population : {"all", "treated", "control", "overlap"}
        The people whom every result describes: everyone, the treated (ATT), the controls (ATC), or
        everyone weighted by ``pi (1 - pi)`` for the propensity ``pi`` (ATO; Li, Morgan and
        Zaslavsky, 2018). Any but the first needs two arms.
    propensity : "randomised", float, column name, array or mapping, optional
        The probability of treatment, if it is known by design; by default it is fitted.
        ``"randomised"`` takes each arm's share of the sample, for a trial that gave everyone the
        same chance. With several arms, a mapping gives each arm its own.
    clip : float
        Estimated propensities are kept within ``[clip, 1 - clip]``. For an arm whose share is near
        or below ``clip``, the bound is a tenth of that share. For an arm that the ``population``
        does not need, it is a hundredth as large.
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
        The sites, groups or matched sets within which treatment was randomised. The propensity
        is then each block's share in each arm.
    strata : column name or array, optional
        The groups within which a survey drew its units. ``cluster`` then names those units, which
        are read within their strata, and ``subset`` is a domain.
    weights : column name or array, optional
        Sampling weights.
    subset : column name, array, query string or expression, optional
        The rows to use, such as ``"age >= 65"``.
    missing : {"drop", "raise", "adjust"}
        A row that lacks a value is dropped, or raises an error. ``"adjust"`` keeps every row whose
        treatment is known: covariates are filled and flagged, and responses are taken as missing
        at random.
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
        A fit that would need more is refused before it starts. Bytes, or text like "16GB".
        A Dask table is instead fitted in shards, each of which fits within it. The default bounds
        only the covariate matrices; the rest may take what the machine, or a Dask worker, has.
    shards : int, optional
        The number of shards in which a Dask table is fitted; by default as few as ``max_memory``
        allows. They run on your ``distributed.Client``, if there is one. The results hold no rows.
    n_jobs : int, optional
        Parallel workers, as in joblib.
    progress : bool, optional
        By default a bar appears in a terminal or a notebook, once the work has taken two seconds.
    **unknown
        Any other name is an error, which gives our spelling of another library's option.

    Returns
    -------
    ETEResults
        Or `MultiArmResults` for several arms, or `MultiOutcomeResults` for several outcomes.

    Notes
    -----
    With ``s_z(X) = E[M(z) | X]`` and the score ``t = r(s1, s0)``, the target is the least-squares
    projection of ``E[Y(1) - Y(0) | t]`` onto the working model. It is identified if treatment is
    as good as random given the covariates, and both treatments are possible for everyone.

    References
    ----------
    Cheng, Wang and Zhang (2026). Empirical stratification for treatment effect heterogeneity with
    post-treatment variables. arXiv:2606.11013.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
    >>> res.params.index[:2].tolist()
    ['effect:Intercept', 'effect:score']
    """
    scope, stated = unknown["_call"]
    options = {name: value for name, value in stated.items() if name not in ("formula", "data")}
    return ETE._build(formula, data, scope, options).fit()


class ETE(StoredModel):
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

    _limit = Limit(math.inf, math.inf)  # for a model that an earlier release pickled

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
        """
        return cls._build(formula, data, _caller_scope(), options)

    def fit(
        self,
        *,
        score: _Score | Sequence[_Score] | Mapping[str, Any] = _AS_BUILT,
        model: _Models | Mapping[str, _Models] = _AS_BUILT,
        estimator: _Estimator = _AS_BUILT,
        learner: Any = _AS_BUILT,
        population: _Population = _AS_BUILT,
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
        score, model, estimator, learner, population, clip, folds : optional
            As in `ete`. By default, each option is what the constructor was given.
        repeats, seed, n_boot, nuisances, n_jobs, progress : optional
            Likewise.
        **unknown
            Any other name is an error, also an option for reading the data, such as ``cluster``.

        Returns
        -------
        ETEResults
            Or `MultiArmResults` for several arms, or `MultiOutcomeResults` for several outcomes.

        Examples
        --------
        >>> from etereg import ETE, datasets
        >>> model = ETE.from_formula("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
        >>> published, corrected = model.fit(estimator="eif"), model.fit()
        """
        passed = dict(locals())
        _check_names(unknown, _OF_FIT)
        if isinstance(folds, str):
            raise EteError("fit() no longer sees the table: pass the labels, as in folds=df['f'].")
        changes = {name: passed[name] for name in _OF_FIT if passed[name] is not _AS_BUILT}
        options = replace(self._options, **changes, unstated=self._options.unstated - set(changes))
        if isinstance(self._sample, ShardedTable):
            with explaining_exhaustion():
                found = self._sample.projections(options)
            emit(found[0].fit.sample.warnings)
            return gathered(found)
        self._check_memory(self._sample, options)
        with explaining_exhaustion(), threads_for(*self._sample.covariates.matrix.shape):
            return gathered(projections(self._sample, options))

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
        _check_names(options, [*for_data, *_OF_FIT, "study"])
        options = with_study(options)
        self._options = FitOptions(**{k: v for k, v in options.items() if k not in for_data})
        chosen = DataOptions(**{k: v for k, v in options.items() if k in for_data})
        table, folds = Table(data), self._options.folds
        check_shards(chosen.shards, table)
        self._limit = Limit.of(chosen.max_memory)
        self._sample: Sample | ShardedTable
        with explaining_exhaustion():
            call = ParsedCall(formula, table, scope, chosen, folds, self._options.is_given)
            sharded = None if table.lazy is None else ShardedTable(call, scope, self._options)
        if sharded is not None and sharded.needs_shards:
            self._sample = sharded
            return
        try:
            with explaining_exhaustion():
                sample = build_sample(call)
            self._check_memory(sample, self._options)
        except TooLarge:  # its terms make more columns than it has
            if sharded is None or chosen.shards is not None:
                raise
            self._sample = sharded
            return
        if isinstance(folds, str):
            self._options = replace(self._options, folds=table[folds])
        self._sample = sample
        emit(sample.warnings)

    def _check_memory(self, sample: Sample, options: FitOptions) -> None:
        needed = fit_bytes(sample, options)
        fix = f"Use fewer rows, outcomes or repeats, {OR_SHARDS}"
        check_memory(needed, self._limit.total, f"A fit of {sample.nobs:,} rows", fix)


def _caller_scope() -> Mapping[str, Any]:
    """The names visible to whoever called the function that calls this one."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame and frame.f_back
    return {} if frame is None else ChainMap(frame.f_locals, frame.f_globals)


def _names(options: Any) -> list[str]:
    return [option.name for option in fields(options)]


_OF_FIT = [name for name in _names(FitOptions) if name not in ("study", "unstated", "chosen")]


def _check_names(options: Mapping[str, Any], known: list[str]) -> None:
    for name in options:
        if name in known:
            continue
        if name in (*_names(DataOptions), "study"):
            raise EteError(
                f"fit() cannot change {name}=, since the data have been read with it. Give it when "
                f"the model is built, as in ETE.from_formula(formula, data, {name}=...)."
            )
        raise _UnknownOption(str(unknown_option(name, known)))
