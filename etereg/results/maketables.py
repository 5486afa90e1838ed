"""Show results in maketables' ``ETable``, with our own model statistics."""

from typing import Any

import pandas as pd
import wrapt

from etereg.analyses.fit import Fit
from etereg.estimation.inference import Estimate
from etereg.reporting import words

_LABELS = {
    "estimator": "Estimator",
    "score": "Score",
    "learner": "Learner",
    "n_blocks": "Blocks",
    "strength": "Score strength",
}


class TableHooks:
    """maketables' plug-in protocol, for results with ``params``."""

    _fit: Fit
    _estimate: Estimate
    _holds_score = False  # whether these estimates are AIPW, whichever "eif" gave the curve

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        columns = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        for level in (95, 90):
            limits = self.conf_int(1 - level / 100)
            columns |= {f"ci{level}l": limits[0], f"ci{level}u": limits[1]}
        return pd.DataFrame(columns).rename(index=lambda name: words.term(self._fit.sample, name))

    @property
    def __maketables_depvar__(self) -> str:
        return words.outcome(self._fit)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        clusters = ["n_clusters"] if self._fit.sample.n_clusters else []
        return ["N", *clusters, "score", "estimator"]

    def __maketables_stat__(self, key: str) -> Any:
        fit, sample = self._fit, self._fit.sample
        strength = getattr(getattr(self, "diagnostics", None), "strength", None)
        scores = ", ".join(score.kind for score in fit.scores)
        return {
            "N": sample.nobs,
            "n_clusters": sample.n_clusters,
            "n_blocks": None if sample.blocks is None else int(sample.blocks.max()) + 1,
            "df_resid": self._estimate.df,
            "se_type": words.covariance_words(fit),
            "estimator": words.estimator_name(fit, self._holds_score),
            "score": scores + _caution(self),
            "learner": words.learner_words(fit) if fit.crossfit.learners else None,
            "strength": strength if isinstance(strength, float) else None,
        }.get(key)


def _caution(results: Any) -> str:
    """A table would otherwise star the rows that the summary marks or warns of."""
    contrasts = [results[arm] for arm in results.arms] if hasattr(results, "arms") else [results]
    curves = [own for own in contrasts if hasattr(own, "_is_unreliable")]
    if any(own._is_biased() for own in curves):
        return " (miscalibrated: biased)"
    return " (weak: unreliable)" if any(own._is_unreliable() for own in curves) else ""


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
