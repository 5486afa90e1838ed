"""Errors and warnings, and the helpers that word them."""

import difflib
import inspect
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from keyword import iskeyword
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, Self

POPULATION_HINT = (
    "Use population='treated' for the effect on the treated (ATT), 'control' for that on the "
    "controls, or 'overlap' for overlap weights."
)
WITHHELD = "[withheld]"  # in a shared file, in the place of what was quoted from the data
POPULATION_SPELLINGS = ("ATE", "ATT", "ATTE", "ATET", "ATC", "ATU", "ATO")

# The options of statsmodels, linearmodels, pyfixest, scikit-learn, DoubleML, EconML and R. A star
# stands for any letters.
_OTHER_OPTIONS = {
    "cov_type cov_kwds cov_config vcov vce robust se_type": (
        "Standard errors are always robust. To cluster them, pass the column as cluster=."
    ),
    "groups clusters cluster_cols cluster_var cluster_id cluster_entity": "Use cluster=.",
    "random_state random_seed rng": "Use seed=.",
    "n_folds n_splits cv nfolds num_folds kfolds smpls": "Use folds=.",
    "apply_cross_fitting cross_fit crossfit": "Use folds=; folds=1 is no cross-fitting.",
    "n_rep n_reps n_repeats mc_iters": "Use repeats=.",
    "ml_g ml_l model_y model_regression outcome_model": (
        "Use learner=, or learner={'outcome': ...} for that model alone."
    ),
    "ml_m model_t model_propensity propensity_model": (
        "Use learner=, or learner={'propensity': ...} for that model alone."
    ),
    "ml_r": "Use learner=, or learner={'pv': ...} for that model alone.",
    "family link": (
        "Pass a statsmodels family as learner=. For the link of the curve, use model='odds-ratio' "
        "or model='risk-ratio'."
    ),
    "freq_weights fweight*": (
        "weights= takes sampling weights. Rows that stand for several people must be repeated, "
        "as in data.loc[data.index.repeat(data['n'])]."
    ),
    "rep*w*t* brr* jk*w*t* jackknife* boot*w*t* combined_weights": (
        "Replicate weights are not supported, and none of them may stand in for weights=. Pass "
        "the full sample's weight as weights=, with the survey's strata= and its units as cluster=."
    ),
    "sample_weight sample_weights var_weights pweights weight": "Use weights=.",
    "trimming_threshold trimming_rule trim min_propensity ps_processor_config": "Use clip=.",
    "n_rep_boot n_bootstrap n_resamples n_bootstrap_samples reps": "Use n_boot=.",
    "n_jobs_cv n_jobs_models num_threads": "Use n_jobs=.",
    "verbose disp": "Use progress=.",
    "na_action dropna": "Use missing='drop', 'raise' or 'adjust'.",
    "stratify stratum strat": (
        "Use blocks= for the groups within which treatment was randomised, and strata= for those "
        "within which a survey drew its sample."
    ),
    "ids psu psus nest fpc": (
        "For a survey, pass its units as cluster= and its strata as strata=. Units are always read "
        "within their strata, and there is no finite-population correction."
    ),
    "estimand target_sample target_units target target_population": POPULATION_HINT,
    "external_predictions": "Use nuisances=.",
    "alpha level conf_level": "Give alpha= to the results' methods, as in summary(alpha=0.1).",
    "use_t": "Tests and intervals choose their own reference distribution.",
    "offset exposure": "There are no offsets. Divide the outcome, as in I(events / time).",
    "eval_env context": "Names that are not columns are looked up in the caller's scope.",
    "y_col d_cols x_cols endog exog": (
        "Name the variables in the formula: 'outcome ~ treatment | post-treatment variable ~ "
        "covariates'."
    ),
}


class EteError(ValueError):
    """Input that cannot be analysed. The message names the cause and the fix."""


class ForeignCodeError(EteError):
    """A saved function was compiled by another version of Python."""


class EteWarning(UserWarning):
    """Base class of every etereg warning.

    Attributes
    ----------
    code : str
        A short name for the cause, such as ``"weak-score"``. The wording may change, but this
        stays. A warning that 0.3.0 or an earlier release saved has the code ``"unknown"``.
    """

    code = "unknown"
    _about = ""
    _template = ""
    _quoted: Mapping[str, str] = MappingProxyType({})

    def __init__(self, *args: Any, code: str = "", about: str = "", **quoted: str) -> None:
        """``about`` tells apart warnings of one code, as by their column.

        A value or a label from the data goes in ``quoted``, and ``<its key>`` marks its place in
        the text. A file for sharing then gets the text without it.
        """
        if code:
            (text,) = args
            self.code, self._about, self._template, self._quoted = code, about, text, quoted
            args = (re.sub(r"<(\w+)>", lambda slot: quoted.get(slot[1], slot[0]), text),)
        super().__init__(*args)

    @property
    def cause(self) -> tuple[str, str]:
        """The same in each shard that has this fault, whatever its figures."""
        return self.code, self._about

    def filled(self, slot: str, text: str) -> Self:
        """With ``text`` in the place of a ``<slot>`` that was left open."""
        template = self._template.replace(f"<{slot}>", text)
        return type(self)(template, code=self.code, about=self._about, **self._quoted)

    def reworded(self, lead: str = "", quote: Callable[[str, str], str] | None = None) -> Self:
        """With words in front, and with ``quote(key, text)`` in place of all that it quotes."""
        quoted = {key: quote(key, text) if quote else text for key, text in self._quoted.items()}
        text = lead + (self._template or str(self))
        return type(self)(text, code=self.code, about=self._about, **quoted)


class DataWarning(EteWarning):
    """A column was read in a way that may not be what was meant, or the sample is thin."""


class MissingDataWarning(EteWarning):
    """Many rows were dropped, the loss differs between the arms, or values were filled in."""


class OverlapWarning(EteWarning):
    """Some people have almost no chance of one of the treatments."""


class WeakScoreWarning(EteWarning):
    """The covariates predict the score too poorly for the intervals to be trusted."""


class MonotonicityWarning(EteWarning):
    """The data contradict the monotonicity that principal scores assume."""


class ExtrapolationWarning(EteWarning):
    """A curve was evaluated outside the range of the fitted scores."""


class FitWarning(EteWarning):
    """A learner complained, or some bootstrap draws had no solution."""


def emit(raised: Iterable[EteWarning]) -> None:
    """Issue warnings so that they point at the user's line, not at ours."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("etereg."):
        frame, level = frame.f_back, level + 1
    for warning in raised:
        warnings.warn(warning, stacklevel=level)


def suggest(name: str, candidates: Iterable[str]) -> str:
    """A sentence naming the candidate nearest to a misspelt name, or nothing."""
    folded = {candidate.casefold(): candidate for candidate in candidates}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def unknown_option(name: str, known: Iterable[str]) -> EteError:
    """The error for an option that we lack: ours for another library's, or the nearest name."""
    for names, advice in _OTHER_OPTIONS.items():
        if any(fnmatchcase(name.lower(), pattern) for pattern in names.split()):
            return EteError(f"Unknown option {name!r}. {advice}")
    return EteError(f"Unknown option {name!r}.{suggest(name, known)}")


def series(items: list[str]) -> str:
    """As in "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def show(value: Any) -> str:
    """A data value as the user would type it."""
    if isinstance(value, str):
        return repr(str(value))
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if value.is_integer() and abs(value) < 2**53 else f"{value:.10g}"


def plain(value: Any) -> str:
    """A data value as it stands in a name: text has no quotes."""
    return str(value) if isinstance(value, str) else show(value)


def spelled(name: str) -> str:
    """A column's name as it can be written inside any call."""
    return name if name.isidentifier() and not iskeyword(name) else f"Q({name!r})"


def excerpt(text: str, width: int = 120) -> str:
    """A formula or a condition in quotes, without its middle if it is long."""
    return repr(text if len(text) <= width else f"{text[: width // 2]} ... {text[-width // 4 :]}")


def listing(values: Iterable[Any], limit: int = 5) -> str:
    """The first few values, for a message."""
    shown = list(values)
    return ", ".join(map(show, shown[:limit])) + (" and more" if len(shown) > limit else "")


def check_choice(option: str, value: Any, choices: Iterable[str], also: str = "") -> None:
    """Refuse a value that is not one of the named choices."""
    names = list(choices)
    if not (isinstance(value, str) and value in names):
        hint = suggest(value, names) if isinstance(value, str) else ""
        if (
            isinstance(value, str)
            and value.upper() in POPULATION_SPELLINGS
            and option in ("score", "estimator", "population")
        ):
            raise EteError(f"Unknown {option} {value!r}. The default is the ATE. {POPULATION_HINT}")
        raise EteError(f"Unknown {option} {value!r}.{hint} Use {listing(names, 20)}{also}.")


def check_count(
    option: str, value: Any, least: int, most: int | None = None, advice: str = ""
) -> None:
    """Refuse a value that is not a whole number from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise EteError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        shown = f"={value}" if int(value) < 10**18 else ""
        raise EteError(f"{option}{shown} is above the limit of {most:,}. {advice}".strip())


def check_between(option: str, value: Any, low: float, high: float, ends: str = "()") -> None:
    """Refuse a value outside an interval; ``ends`` holds its two brackets."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        at_closed_end = (ends[0] == "[" and number == low) or (ends[1] == "]" and number == high)
        if low < number < high or at_closed_end:
            return
    raise EteError(
        f"{option} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}."
    )
