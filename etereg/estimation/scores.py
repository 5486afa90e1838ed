"""Empirical scores ``r(s1, s0)`` and their derivatives."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.exceptions import EteError, ForeignCodeError, check_choice, listing
from etereg.thresholds import STEP_SCORE_SHARE

PRINCIPAL = ("compliers", "always-takers", "never-takers")

# Scores of the form a * s1 + b * s0 + c.
_LINEAR = {
    "s1": (1, 0, 0),
    "s0": (0, 1, 0),
    "s1-s0": (1, -1, 0),
    "compliers": (1, -1, 0),
    "always-takers": (0, 1, 0),
    "never-takers": (-1, 0, 1),
}
_RATIO = "s1/s0"
POOLED = "pooled"
GIVEN = "given"


@dataclass(frozen=True)
class Score:
    """One score of one post-treatment variable (PV)."""

    name: str  # as it appears in params
    kind: str  # a built-in name, or the name of the user's function
    pv: int
    function: Callable[[Array, Array], Any] | None = None
    treated_share: float | None = None  # p, for the pooled score alone
    answers: Mapping[bytes, Array] | None = field(default=None, compare=False)

    @property
    def linear(self) -> tuple[float, float, float] | None:
        """``(a, b, c)``, if the score is a built-in one of the form ``a s1 + b s0 + c``."""
        if self.treated_share is not None:
            return self.treated_share, 1 - self.treated_share, 0
        return _LINEAR.get(self.kind) if self.function is None else None

    @property
    def is_principal(self) -> bool:
        return self.function is None and self.kind in PRINCIPAL

    @property
    def is_given(self) -> bool:
        """Whether the variable is itself the score, measured at baseline."""
        return self.function is None and self.kind == GIVEN

    @property
    def arms(self) -> tuple[int, ...]:
        """The arms (0 control, 1 treated) in which the score needs a model of the PV."""
        if self.is_given:
            return ()
        if self.linear is not None:
            on_treated, on_control, _ = self.linear
            return tuple(arm for arm, used in enumerate((on_control, on_treated)) if used)
        return (0, 1)

    def value(self, h: Array) -> Array:
        """The score, from ``h`` of shape (2, J, n)."""
        s0, s1 = h[0, self.pv], h[1, self.pv]
        if self.is_given:
            return s1
        if self.linear is not None:
            on_treated, on_control, constant = self.linear
            terms = (on_control * s0 if arm == 0 else on_treated * s1 for arm in self.arms)
            start: Any = np.float64(constant)
            return sum(terms, start)
        if self.function is None and s0.min() <= 0 <= s0.max():
            raise EteError(
                f"The score 's1/s0' is unbounded: the predicted s0 reaches zero (it runs from "
                f"{s0.min():.3g} to {s0.max():.3g}). Use score='s1-s0'."
            )
        values = s1 / s0 if self.function is None else self._call(s1, s0)
        self._finite(values, "is not finite")
        if self.function is not None:
            some = [int(f(v)) for v in (s1, s0) for f in (np.argmin, np.argmax)][:3]
            alone = self._call(s1.ravel()[some], s0.ravel()[some])
            if not np.abs(alone - values.ravel()[some]).max() <= 1e-9 * np.abs(values).max():
                raise EteError(
                    f"The score function {self.kind} uses other rows, as a mean or a rank does. "
                    "It must work row by row: centre or scale with fixed numbers."
                )
        return values

    def derivatives(self, h: Array, probability: bool) -> tuple[Any, Any]:
        """First and second derivatives in ``(s0, s1)``; the second is None for a linear score.

        The mixed derivative is never needed, because the arms' noises are independent.
        """
        s0, s1 = h[0, self.pv], h[1, self.pv]
        if self.is_given:
            return (0, 0), None
        if self.linear is not None:
            on_treated, on_control, _ = self.linear
            return (on_control, on_treated), None
        if self.function is None:
            return (-s1 / s0**2, 1 / s0), (2 * s1 / s0**3, 0.0)
        centre, first, second = self.value(h), [], []
        for arm, s in enumerate((s0, s1)):
            # Steps stay inside (0, 1), and inside the positive half line, where logs are defined.
            room = (
                s * (1 - s) if probability else np.minimum(s, s.std()) if s.min() > 0 else s.std()
            )
            step = 1e-3 * np.maximum(room, 1e-9 * (np.abs(s).max() or 1.0))
            up, down = (
                self._call(s1 + arm * move, s0 + (1 - arm) * move) for move in (step, -step)
            )
            fixed = np.asarray(room) <= 0 if np.ptp(s) else True  # known exactly: no noise to track
            slope = np.where(fixed, 0.0, (up - down) / (2 * step))
            first.append(self._finite(slope, "has no finite derivative"))
            second.append(np.where(fixed, 0.0, (up - 2 * centre + down) / step**2))
        if np.ptp(centre) and np.mean((first[0] == 0) & (first[1] == 0)) > STEP_SCORE_SHARE:
            raise EteError(
                f"The score function {self.kind} is a step function, and the estimating equation "
                "needs a smooth one. Use a smooth score and then groups(), or estimator='aipw'."
            )
        return first, second

    def slopes(self, h: Array, probability: bool) -> Any:
        """The first derivatives; for a score that has none, its least-squares slopes."""
        try:
            return self.derivatives(h, probability)[0]
        except ForeignCodeError:
            raise
        except EteError:
            predictions = h[:, self.pv] - h[:, self.pv].mean(axis=1, keepdims=True)
            return np.linalg.lstsq(predictions.T, self.value(h), rcond=1e-10)[0]

    def recorded(self, predictions: Sequence[Array], probability: bool) -> "Score":
        """With the function's ``answers`` on the fit's rows, for a Python that cannot run it."""
        answers = {}

        def recording(s1: Array, s0: Array) -> Array:
            answers[_digest(s1, s0)] = values = self._call(s1, s0)
            return values

        for h in predictions if self.function else ():
            with suppress(EteError):  # it need not have derivatives
                replace(self, function=recording).derivatives(h, probability)
        return replace(self, answers=answers)

    def _call(self, s1: Array, s0: Array) -> Array:
        assert self.function is not None
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(s1.flatten(), s0.flatten()), dtype=float)
        except ForeignCodeError:
            if (key := _digest(s1, s0)) not in (self.answers or {}):
                raise
            values = (self.answers or {})[key]
        except Exception as error:
            raise EteError(
                f"The score function {self.kind} failed: {error}. "
                "It must take two arrays (s1, s0) and return one."
            ) from error
        if values.shape not in ((s1.size,), ()):
            raise EteError(f"The score function {self.kind} must return one value per row.")
        return np.broadcast_to(values, s1.size).reshape(s1.shape)

    def _finite(self, values: Array, problem: str) -> Array:
        bad = ~np.isfinite(values)
        if bad.any():
            raise EteError(
                f"The score {self.kind} {problem} in {bad.sum()} rows. "
                "Use a score that is smooth over the whole range of the predictions."
            )
        return values


def _digest(s1: Array, s0: Array) -> bytes:
    return hashlib.sha256(s1.tobytes() + s0.tobytes()).digest()


def choose_scores(
    option: Any, pvs: Sequence[str], indicator: Sequence[bool], given: bool, treated_share: float
) -> tuple[Score, ...]:
    """Read ``score=``: each score applies to each PV, unless a dict assigns them.

    ``given`` says that the sample was built with these variables as baseline scores.
    ``treated_share`` is the treated arm's part in a pooled score.
    """
    if isinstance(option, Mapping):
        for name in option:
            check_choice("post-treatment variable in score", name, pvs)
        wanted = [(pvs.index(name), choice) for name, choice in option.items()]
    else:
        wanted = [(j, option) for j in range(len(pvs))]
    pairs = [(j, c) for j, cs in wanted for c in (cs if isinstance(cs, list | tuple) else [cs])]
    if not pairs:
        raise EteError("score is empty. Name at least one score.")
    scores: list[Score] = []
    for j, choice in pairs:
        share = None
        if callable(choice):
            kind = getattr(choice, "__name__", "r").replace("<lambda>", "r")
        else:
            kind = choice.replace(" ", "") if isinstance(choice, str) else choice
            kinds = [*_LINEAR, _RATIO, POOLED, GIVEN]
            check_choice("score", kind, kinds, ", a function r(s1, s0), or a list")
            share = treated_share if kind == POOLED else None
        name = "score" if len(pairs) == 1 else f"{kind}[{pvs[j]}]" if len(pvs) > 1 else kind
        if name in [score.name for score in scores]:
            name += f"_{len(scores) + 1}"
        score = Score(name, kind, j, choice if callable(choice) else None, share)
        _check_suits(score, pvs[j], indicator[j], given)
        scores.append(score)
    _check_independent(scores, pvs)
    return tuple(scores)


def _check_suits(score: Score, variable: str, indicator: bool, given: bool) -> None:
    if score.is_given and not given:
        raise EteError(
            f"score='given' makes {variable!r} a baseline covariate, which changes every nuisance "
            "model. Pass it alone to ete(), or when the model is built; it cannot be switched to "
            "later, or mixed with learned scores."
        )
    if given and not score.is_given:
        raise EteError(
            f"This model took {variable!r} as a given baseline score, so it has no predictions "
            f"from which to form {score.kind!r}. Call ete() again with that score."
        )
    if score.is_principal and not indicator:
        raise EteError(
            f"The score {score.kind!r} needs a post-treatment variable coded 0 and 1, "
            f"which {variable!r} is not. Recode it, or use 's1', 's0' or 's1-s0'."
        )


def _check_independent(scores: list[Score], pvs: Sequence[str]) -> None:
    for j, name in enumerate(pvs):
        linear = [(s.kind, s.linear[:2]) for s in scores if s.pv == j and s.linear is not None]
        kinds, slopes = [kind for kind, _ in linear], [pair for _, pair in linear]
        if len(kinds) > 1 and np.linalg.matrix_rank(slopes) < len(kinds):
            raise EteError(
                f"The scores {listing(kinds)} of {name!r} are collinear. Leave one of them out."
            )
