"""Show results in maketables' ``ETable``, with our own model statistics."""

import copy
import re
from typing import Any

import pandas as pd
import wrapt

from etereg.estimation.inference import Estimate, critical_value, statistics
from etereg.fit.fit import Fit
from etereg.reporting import words
from etereg.reporting.text_grid import to_latex

_LABELS = {
    "estimator": "Estimator",
    "score": "Score",
    "learner": "Learner",
    "n_blocks": "Blocks",
    "strength": "Score strength",
}
_TEXT_STATISTICS = ("se_type", "estimator", "score", "learner")


class TableHooks:
    """maketables' plug-in protocol, for results with ``params``."""

    _fit: Fit
    _names: list[str]
    _estimate: Estimate
    _holds_score = False  # whether these estimates are AIPW, whichever "eif" gave the curve

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        estimate = self._estimate
        values, errors, (ratios, pvalues) = estimate.values, estimate.std_err, statistics(estimate)
        columns = {"b": values, "se": errors, "t": ratios, "p": pvalues}
        for level in (95, 90):
            margins = critical_value(1 - level / 100, estimate.df) * errors
            columns |= {f"ci{level}l": values - margins, f"ci{level}u": values + margins}
        return pd.DataFrame(columns, [words.term(self._fit.sample, name) for name in self._names])

    @property
    def __maketables_depvar__(self) -> str:
        return words.outcome(self._fit)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        clusters = ["n_clusters"] if self._fit.sample.design.n_clusters else []
        return ["N", *clusters, "score", "estimator"]

    def __maketables_stat__(self, key: str) -> Any:
        fit, sample = self._fit, self._fit.sample
        strength = getattr(getattr(self, "diagnostics", None), "strength", None)
        scores = ", ".join(score.kind for score in fit.scores)
        return {
            "N": sample.nobs,
            "n_clusters": sample.design.n_clusters,
            "n_blocks": sample.design.n_blocks,
            "df_resid": self._estimate.df,
            "se_type": words.covariance_words(fit),
            "estimator": words.estimator_name(fit, self._holds_score),
            "score": scores + self._caution(),
            "learner": words.learner_words(fit) if fit.crossfit.learners else None,
            "strength": strength if isinstance(strength, float) else None,
        }.get(key)

    def _caution(self) -> str:
        """A table would otherwise star the rows that the summary marks or warns of."""
        return ""


@wrapt.when_imported("maketables.extractors")
def _read_hooks_first(extractors: Any) -> None:
    """maketables takes whatever has ``params`` for statsmodels', and then ignores the hooks.

    Its public way to register a reader only appends, so ours is put at the front of its list.
    """
    registry = getattr(extractors, "_EXTRACTOR_REGISTRY", None)
    if registry is None or not hasattr(extractors, "PluginExtractor"):
        return  # another version must still import, and shows the coefficients all the same

    class Reader(extractors.PluginExtractor):
        def can_handle(self, model: Any) -> bool:
            return isinstance(model, TableHooks)

    registry.insert(0, Reader())


def _note_our_text(init: Any, table: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Record the LaTeX for whole cells, and for the pieces of row labels, that our results gave."""
    init(*args, **kwargs)
    given = args[0] if args else kwargs.get("models")
    models = given if isinstance(given, list | tuple) else [given]
    cells, pieces = set(), set()
    for model in (model for model in models if isinstance(model, TableHooks)):
        cells |= {model.__maketables_depvar__, *map(model.__maketables_stat__, _TEXT_STATISTICS)}
        for name in model.__maketables_coef_table__.index:
            # maketables cuts a name at these signs, to word interactions and levels.
            pieces |= {*name.split(":"), *re.split(r"[:\[\](),.]", name)}
    if cells:
        # Labels that are given to maketables are LaTeX already, by its convention.
        labels = getattr(table, "DEFAULT_LABELS", {}) | dict(kwargs.get("labels") or {})
        table._etereg_latex = (
            {text: to_latex(text) for text in cells if text},
            {text: text for text in labels.values() if text}
            | {text: to_latex(text) for text in pieces if to_latex(text) != text},
        )


def _write_escaped(write: Any, table: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
    if not hasattr(table, "_etereg_latex"):  # none of its models is ours
        return write(*args, **kwargs)
    cells, pieces = table._etereg_latex
    longest_first = "|".join(map(re.escape, sorted(pieces, key=len, reverse=True)))

    def cell(value: Any) -> Any:
        return cells.get(value, value) if isinstance(value, str) else value

    def row_label(text: Any) -> Any:
        is_text = pieces and isinstance(text, str)
        return re.sub(longest_first, lambda found: pieces[found[0]], text) if is_text else text

    escaped = copy.copy(table)
    del escaped._etereg_latex
    escaped.df = table.df.astype(object).map(cell).rename(index=row_label, columns=cell)
    return escaped._output_tex(*args, **kwargs)


# Last, because it runs at once if maketables is imported already.
@wrapt.when_imported("maketables.etable")
def _escape_in_latex(etable: Any) -> None:
    """maketables copies names into its LaTeX as they are, and has no hook for one format alone.

    Escaped in our hooks, they would be wrong in HTML and Word, and ``keep=`` would miss them.
    """
    if hasattr(getattr(etable, "ETable", None), "_output_tex"):
        wrapt.wrap_function_wrapper(etable, "ETable.__init__", _note_our_text)
        wrapt.wrap_function_wrapper(etable, "ETable._output_tex", _write_escaped)
