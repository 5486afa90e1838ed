"""Estimates with their covariance, and the intervals and tests that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from etereg._pickling import PickledByName
from etereg._typing import Array
from etereg.design.sandwich import by_unit
from etereg.estimation.expansion import Observed
from etereg.exceptions import EteError, check_between
from etereg.thresholds import BAND_RESAMPLES, BAND_SIMULATIONS

_MOST_BLOCKS = 1000
_PIECE = 4096  # columns
_DEPENDENT = 1e-9  # of an estimate's variance, that rounding and a solver's tolerance may leave


@dataclass(frozen=True)
class Errors:
    """What a covariance was made from, so that it can be joined with others on the same rows.

    An estimate's errors are ``loading`` times those of the statistic that it was derived from.
    That is kept apart because a curve has many more points than its statistic has values.
    """

    loading: Array
    observed: Observed | None
    influence: Array | None = None
    dependence: Array | None = None
    draws: Array | None = None
    root: Array | None = None  # in place of the rows: a root of a joint covariance

    def sampling_parts(self) -> Array:
        """A root of the covariance without the dependence term: a column per unit or draw."""
        if self.root is not None:
            return self.root
        if self.draws is not None:
            centred = self.draws - self.draws.mean(axis=0)
            return centred.T / np.sqrt(len(centred) - 1)
        assert self.influence is not None
        assert self.observed is not None
        return self.observed.design.independent_parts(self.influence)

    def dependence_part(self) -> Array:
        """The vector whose outer product is the rest of the covariance."""
        if self.dependence is None:
            return np.zeros(len(self.loading))
        return self.loading @ self.dependence


@dataclass(frozen=True)
class Estimate:
    """A vector of estimates. ``df`` is None where the normal distribution applies."""

    values: Array
    cov: Array
    df: int | None
    influence: Array | None = None  # (k, n), before the sampling weights
    draws: Array | None = None  # (bootstrap draws, k)
    errors: Errors | None = None

    @property
    def std_err(self) -> Array:
        return np.sqrt(np.maximum(self.cov.diagonal(), 0))

    def linear(self, matrix: Array, values: Array | None = None) -> "Estimate":
        """Linear combinations; or, given their ``values``, smooth functions by the delta method."""
        cov, errors = matrix @ self.cov @ matrix.T, self.errors
        if errors is not None:
            errors = replace(errors, loading=matrix @ errors.loading)
        values = matrix @ self.values if values is None else values
        return Estimate(values, (cov + cov.T) / 2, self.df, errors=errors)

    def take(self, positions: slice | list[int]) -> "Estimate":
        return self.linear(np.eye(len(self.values))[positions])

    def exact_where(self, exact: Array) -> "Estimate":
        """The same estimates, with no error in those whose error is only rounding."""
        if not exact.any():
            return self
        influence = None if self.influence is None else self.influence * ~exact[:, None]
        kept = self.linear(np.diag(1.0 * ~exact), self.values)
        return replace(kept, influence=influence, draws=self.draws)


def join(estimates: Sequence[Estimate], scores: Sequence[int] | None = None) -> Estimate:
    """Estimates from the same rows as one, with their joint covariance.

    ``scores`` numbers the learned score that each holds fixed, if these differ. The dependence
    term is shared within one score, and is otherwise independent.
    """
    errors = [estimate.errors for estimate in estimates if estimate.errors is not None]
    if len(errors) < len(estimates):
        raise EteError("A result saved by etereg 0.1 cannot be joined with another. Fit it again.")
    parts = [found.sampling_parts() for found in errors]
    if len({part.shape[1] for part in parts}) > 1:
        raise EteError(
            "The estimates have no joint covariance, because their rows, their clusters or their "
            "usable bootstrap draws differ."
        )
    loading, scores = block_diag(*(found.loading for found in errors)), scores or [0] * len(errors)
    sampling = loading @ _products(parts) @ loading.T
    own = np.eye(max(scores) + 1)[list(scores)]
    dependence = np.vstack(
        [np.outer(e.dependence_part(), row) for e, row in zip(errors, own, strict=True)]
    )
    values = np.concatenate([estimate.values for estimate in estimates])
    df = min((estimate.df for estimate in estimates if estimate.df is not None), default=None)
    return Estimate(values, (sampling + sampling.T) / 2 + dependence @ dependence.T, df)


def _products(parts: Sequence[Array]) -> Array:
    """``vstack(parts) @ vstack(parts).T``, without making so large a stack."""
    pieces = (
        np.vstack([part[:, start : start + _PIECE] for part in parts])
        for start in range(0, parts[0].shape[1], _PIECE)
    )
    return np.sum([piece @ piece.T for piece in pieces], axis=0)


def split(joint: Estimate, sizes: Sequence[int], dfs: Sequence[int | None]) -> list[Estimate]:
    """The reverse of `join`: estimates that can be joined again, though they hold no rows."""
    root, found = square_root(joint.cov), []
    for rows, df in zip(np.split(np.arange(len(root)), np.cumsum(sizes)[:-1]), dfs, strict=True):
        errors = Errors(np.eye(len(rows)), None, root=root[rows])
        found.append(Estimate(joint.values[rows], joint.cov[np.ix_(rows, rows)], df, errors=errors))
    return found


def square_root(cov: Array) -> Array:
    """``root @ root.T`` is ``cov``, as precisely for its small variances as for its large ones."""
    spread = np.sqrt(cov.diagonal().clip(0))
    sizes = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(cov / sizes / sizes[:, None])
    return spread[:, None] * vectors * np.sqrt(values.clip(0))


@dataclass(frozen=True)
class WaldTest(PickledByName):
    """A joint Wald test: chi-squared, or F where there are clusters."""

    null: str
    statistic: float
    df: int
    df_denom: int | None
    pvalue: float

    @property
    def distribution(self) -> str:
        return f"chi2({self.df})" if self.df_denom is None else f"F({self.df}, {self.df_denom})"

    def __repr__(self) -> str:
        pvalue = pvalue_clause(self.pvalue)
        return f"H0: {self.null}. {self.distribution} = {self.statistic:.2f}, {pvalue}"


def critical_value(alpha: float, df: int | None) -> float:
    check_between("alpha", alpha, 0, 1)
    return float(-(special.ndtri(alpha / 2) if df is None else special.stdtrit(df, alpha / 2)))


def tail_probability(statistic: Array, df: int | None) -> Array:
    """Two-sided p-values."""
    return 2 * (special.ndtr(-abs(statistic)) if df is None else special.stdtr(df, -abs(statistic)))


def statistics(estimate: Estimate) -> tuple[Array, Array]:
    """Test statistics and p-values; NaN for a coefficient that is exact, and so has neither."""
    errors = estimate.std_err
    ratios = estimate.values / np.where(errors > 0, errors, np.nan)
    return ratios, tail_probability(ratios, estimate.df)


def pvalue_clause(pvalue: float, decimals: int = 3) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.{decimals}f}"


def uniform_critical_value(
    cov: Array, alpha: float, df: int | None, simulations: int = BAND_SIMULATIONS
) -> float:
    """The quantile of the largest absolute t statistic, by a simulation with a fixed seed."""
    pointwise, keep = critical_value(alpha, df), cov.diagonal() > 0
    values, vectors = np.linalg.eigh(_correlation(cov[np.ix_(keep, keep)]))
    used = values > 1e-8 * values.max(initial=0)
    if used.sum() < 2:
        return pointwise
    factor = vectors[:, used] * np.sqrt(values[used])
    factor *= np.sign(np.linspace(1, 2, len(factor)) @ factor)  # LAPACK's signs are arbitrary
    rng = np.random.default_rng(0)
    blocks = rng.standard_normal((used.sum(), 50, simulations // 50), np.float32).swapaxes(0, 1)
    factor = factor[:, ::-1].astype(np.float32)  # the largest direction gets the first draws
    largest = np.concatenate([np.abs(factor @ block).max(axis=0) for block in blocks])
    if df is not None:
        largest /= np.sqrt(rng.chisquare(df, simulations) / df)
    return max(pointwise, float(np.quantile(largest, 1 - alpha)))


def resampled_critical_value(
    influence: Array, weights: Array, clusters: Array | None, alpha: float
) -> float:
    """The same quantile by a studentised bootstrap of the influence values, which sees skewness.

    Rows or clusters are first summed in random blocks, so the cost does not grow with n.
    """
    parts = by_unit(influence, weights, clusters)
    sizes = np.linalg.norm(parts, axis=1, keepdims=True)
    parts = parts[sizes[:, 0] > 0] / sizes[sizes[:, 0] > 0]
    rng, count = np.random.default_rng(0), min(parts.shape[1], _MOST_BLOCKS)
    block = np.empty(parts.shape[1], dtype=int)
    # Sorted first, so that the order of the rows does not matter.
    block[np.argsort((parts**2).sum(axis=0))] = rng.permutation(len(block)) % count
    parts = np.array([np.bincount(block, row) for row in parts]).reshape(-1, count)
    picks = rng.integers(count, size=(BAND_RESAMPLES, count))
    times = np.array([np.bincount(row, minlength=count) for row in picks], dtype=float).T
    sums = parts @ times
    variances = (parts**2 @ times - sums**2 / count) * count / (count - 1)
    largest = np.max(sums**2 / np.maximum(variances, 1e-12), axis=0, initial=0)
    return float(np.sqrt(np.quantile(largest, 1 - alpha)))


def wald_test(estimate: Estimate, null: str) -> WaldTest:
    """Test that all of ``estimate`` is zero.

    Each restriction but the first costs a degree of freedom, as in Hotelling's test and in
    Korn and Graubard's for surveys.
    """
    count, df = len(estimate.values), estimate.df
    if not estimate.std_err.all() or np.linalg.eigvalsh(_correlation(estimate.cov))[0] < 1e-12:
        raise EteError(
            f"Cannot test that {null}: the covariance is singular. "
            "There may be too few clusters or bootstrap draws for so many coefficients."
        )
    ratios = estimate.values / estimate.std_err
    statistic = float(ratios @ np.linalg.solve(_correlation(estimate.cov), ratios))
    if df is None:
        return WaldTest(null, statistic, count, None, float(special.chdtrc(count, statistic)))
    left = max(df - count + 1, 1)
    statistic *= left / (df * count)
    return WaldTest(null, statistic, count, left, float(special.fdtrc(count, left, statistic)))


def independent(estimate: Estimate) -> Estimate:
    """Without the estimates that follow from earlier ones, as a total does from its parts.

    Too few clusters make a covariance singular too. But then the errors alone obey the relation,
    and the values do not. Such estimates stay, so that `wald_test` refuses them.
    """
    if not estimate.std_err.all():
        return estimate
    correlation, ratios = _correlation(estimate.cov), estimate.values / estimate.std_err
    kept = [0]
    for j in range(1, len(ratios)):
        shares = np.linalg.solve(correlation[np.ix_(kept, kept)], correlation[kept, j])
        if 1 - shares @ correlation[kept, j] > _DEPENDENT:
            kept.append(j)
        elif abs(ratios[j] - shares @ ratios[kept]) > 10 * np.sqrt(_DEPENDENT):
            return estimate
    return estimate if len(kept) == len(ratios) else estimate.take(kept)


def with_df(estimate: Estimate, df: int | None) -> Estimate:
    """For a joint test: values that have the same p-values under other degrees of freedom."""
    if estimate.df == df:
        return estimate
    tails = tail_probability(estimate.values / estimate.std_err, estimate.df).clip(1e-300) / 2
    sizes = -(special.ndtri(tails) if df is None else special.stdtrit(df, tails))
    return replace(estimate, values=np.sign(estimate.values) * sizes * estimate.std_err, df=df)


def _correlation(cov: Array) -> Array:
    spread = np.sqrt(cov.diagonal())
    return cov / spread / spread[:, None]
