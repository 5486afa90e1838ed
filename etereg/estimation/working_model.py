"""Working models as the user states them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeAlias

import numpy as np

from etereg._pickling import PickledByName
from etereg._typing import Array
from etereg.estimation.curve_forms import (
    Basis,
    Curve,
    IndexCurve,
    Scale,
    UserCurve,
    monomials,
    natural_splines,
)
from etereg.exceptions import EteError, check_choice, check_count
from etereg.thresholds import OUTER_KNOTS

# Far above any real use, and checked before a basis is built.
_MOST_DEGREE, _MOST_KNOTS, _MOST_COEFFICIENTS = 50, 100, 500
_FEWER = "For a flexible curve, use model='spline' or smooth()."


@dataclass(frozen=True, kw_only=True)
class WorkingModel(PickledByName):
    """The form onto which an arm's mean outcome, as a function of the score, is projected.

    Parameters
    ----------
    degree : int, optional
        Degree of a polynomial; 1 by default. With several scores it is the total degree.
    knots : int or sequence of float, optional
        The number of knots, placed at quantiles, or their positions. Without ``degree`` this is a
        natural cubic spline, and each coefficient is the rise from the first knot to its own.
        With ``degree`` it is a polynomial plus a truncated power at each knot.
    link : {"identity", "log", "logit"}
        The curve is the inverse link of the polynomial or spline.
    eta : callable, optional
        Your own smooth ``eta(t, beta)``, in place of the above. ``t`` is a vector of scores, or
        has one column per score if there are several.
    start : sequence of float, optional
        Starting values of ``beta``; required with ``eta``.
    names : sequence of str, optional
        Names of the coefficients of ``eta``; ``b0``, ``b1``, ... by default.

    Examples
    --------
    >>> quartic = WorkingModel(degree=4)
    >>> emax = WorkingModel(eta=lambda t, b: b[0] + b[1] * t / (b[2] + t), start=[0, 1, 1])
    """

    degree: int | None = None
    knots: int | Sequence[float] | None = None
    link: Literal["identity", "log", "logit"] = "identity"
    eta: Callable[[Array, Array], Any] | None = None
    start: Sequence[float] | None = None
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_choice("link", self.link, ("identity", "log", "logit"))
        if self.eta is not None:
            self._check_own()
            return
        if self.start is not None or self.names is not None:
            raise EteError("start and names go with eta. Leave them out, or give eta(t, beta).")
        if self.degree is not None:
            check_count("degree", self.degree, 0 if self.knots is None else 1, _MOST_DEGREE, _FEWER)
        elif self.knots is None:
            object.__setattr__(self, "degree", 1)
        least = 3 if self.degree is None else 1
        if isinstance(self.knots, Integral):
            check_count("knots", self.knots, least, _MOST_KNOTS, _FEWER)
        elif self.knots is not None:
            knots = _numbers("knots", self.knots)
            check_count("knots", len(knots), 0, _MOST_KNOTS, _FEWER)
            if len(knots) < least or (np.diff(knots) <= 0).any():
                raise EteError(f"knots must be at least {least} increasing numbers, not {knots}.")
            object.__setattr__(self, "knots", knots)

    def _check_own(self) -> None:
        if not callable(self.eta) or self.start is None:
            raise EteError("Give a function and its starting values: WorkingModel(eta=f, start=b).")
        if (self.degree, self.link) != (None, "identity") or self.knots is not None:
            raise EteError("eta replaces degree, knots and link. Give one or the other.")
        start = _numbers("start", self.start)
        _check_size(len(start))
        default = [f"b{j}" for j in range(len(start))]
        names = tuple(map(str, default if self.names is None else self.names))
        if not len(set(names)) == len(names) == len(start) > 0:
            raise EteError("names must hold one distinct name for each value of start.")
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "names", names)

    def __str__(self) -> str:
        for name, model in NAMED.items():
            if model == self:
                return "natural cubic spline, 4 knots" if name == "spline" else name
        if self.eta is not None:
            return f"user-defined, {len(self.names or ())} coefficients"
        form = "natural cubic spline" if self.degree is None else f"degree {self.degree}"
        if self.knots is not None:
            count = len(self.knots) if isinstance(self.knots, Sequence) else self.knots
            form += f", {count} knot{'s' * (count != 1)}"
        return form if self.link == "identity" else f"{form}, {self.link} link"


def _check_size(coefficients: int) -> None:
    if coefficients > _MOST_COEFFICIENTS:
        raise EteError(
            f"The working model has {coefficients:,} coefficients for each arm, above the limit "
            f"of {_MOST_COEFFICIENTS:,}. Use a simpler model, or fewer scores."
        )


@dataclass(frozen=True, kw_only=True)
class RatioModel(WorkingModel):
    """A line in the log odds or the log mean, fitted by quasi-likelihood."""


Models: TypeAlias = tuple[WorkingModel, WorkingModel]  # (control, treated)


def _numbers(option: str, values: Any) -> tuple[float, ...]:
    try:
        numbers = tuple(map(float, values))
    except (TypeError, ValueError):
        numbers = (np.nan,)
    if not np.isfinite(numbers).all():
        raise EteError(f"{option} must be a sequence of finite numbers, not {values!r}.")
    return numbers


NAMED = {
    "constant": WorkingModel(degree=0),
    "linear": WorkingModel(degree=1),
    "quadratic": WorkingModel(degree=2),
    "cubic": WorkingModel(degree=3),
    "spline": WorkingModel(knots=4),
    "exponential": WorkingModel(link="log"),
    "logistic": WorkingModel(link="logit"),
    "odds-ratio": RatioModel(link="logit"),
    "risk-ratio": RatioModel(link="log"),
}


def each_model(option: Any, outcomes: Sequence[str], default: Any = "linear") -> list[Any]:
    """Each outcome's part of ``model=``, which may be a dict by their names."""
    if not isinstance(option, Mapping):
        return [option] * len(outcomes)
    names = {"".join(name.split()): name for name in outcomes}  # however they were spaced
    chosen = {names.get("".join(str(key).split()), key): value for key, value in option.items()}
    for name in chosen:
        check_choice("outcome in model=", name, outcomes)
    return [chosen.get(name, default) for name in outcomes]


def choose_models(option: Any) -> Models:
    """Read ``model=`` into the (control, treated) models."""

    def one(choice: Any) -> WorkingModel:
        if isinstance(choice, WorkingModel):
            return choice
        if callable(choice):
            raise EteError("Wrap your function: model=WorkingModel(eta=f, start=[0, 1]).")
        check_choice("model", choice, NAMED, ", a WorkingModel, or a (treated, control) pair")
        return NAMED[choice]

    if isinstance(option, tuple | list) and len(option) == 2:
        return one(option[1]), one(option[0])
    return one(option), one(option)


def bind(model: WorkingModel, u: Array, scale: Scale) -> Curve:
    """Fix a model's knots and scaling on the standardised scores ``u``."""
    scores = len(u)
    if model.eta is not None:
        guess = np.array(model.start)
        probes = np.quantile(u, np.linspace(0.05, 0.95, 16), axis=1).T
        degree = max(len(guess) - 1, 1) if scores == 1 else 1
        return UserCurve(model.eta, guess, scale, probes, Basis(monomials(scores, degree)))
    _check_size(math.comb(scores + (model.degree or 0), scores))
    powers = monomials(scores, model.degree or 0)
    if model.knots is None:
        basis = Basis(powers)
    elif model.degree is None:
        knots = _place_knots(model, u, scale)
        basis = Basis(powers, splines=tuple(enumerate(map(natural_splines, knots))))
    else:
        knots = _place_knots(model, u, scale)
        hinges = [(j, float(k), model.degree) for j, found in enumerate(knots) for k in found]
        basis = Basis(powers, hinges=tuple(hinges))
    return IndexCurve(basis, len(basis(u[:, :1])), model.link)


def _place_knots(model: WorkingModel, u: Array, scale: Scale) -> Array:
    if isinstance(model.knots, Sequence):
        if len(u) > 1:
            raise EteError("With several scores, give knots as a count, not as positions.")
        knots = scale.standardise(np.array([model.knots]))
        inner = knots[:, 1:-1] if model.degree is None else knots
        if inner.min() <= u.min() or inner.max() >= u.max():
            low, high = scale.restore(np.array([[u.min(), u.max()]]))[0]
            raise EteError(f"The knots must lie within the scores' range, {low:.4g} to {high:.4g}.")
        return knots
    count = model.knots or 0
    natural = model.degree is None
    levels = np.linspace(*OUTER_KNOTS, count) if natural else np.arange(1, count + 1) / (count + 1)
    knots = np.quantile(u, levels, axis=1).T
    if (np.diff(knots) < 1e-6).any():
        raise EteError("The score has too few distinct values for these knots. Use groups().")
    return knots
