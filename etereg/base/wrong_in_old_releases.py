"""Which designs the releases up to 0.2.0 got wrong, so that a fit saved by them can say so."""

from collections.abc import Iterator

from etereg.design.study.block_shares import block_shares
from etereg.design.study.sandwich import crossing_blocks
from etereg.fit.fitted_sample import Fit
from etereg.nuisance.covariate_span import Span
from etereg.nuisance.folds.cluster_leak import leaks
from etereg.nuisance.folds.random_split import is_ordered_by_share


def design_faults(fit: Fit) -> Iterator[str]:
    """What is wrong with an old fit, each as a clause."""
    sample = fit.study or fit.sample
    design, training = sample.design, fit.training
    if training is not None:
        spans = Span(training.x, bool(training.absorbed_levels))
        if design.needs_balancing(spans):
            yield "its models ignored that the chance of treatment varies, which biases slopes"
        if fit.completed and design.unmodelled_sites(spans) is not None:
            yield "its missing or censored values were completed without regard to the sites"
        folds = int(fit.crossfit.repeats[0].fold.max()) + 1
        is_repeated = len(fit.crossfit.repeats) > 1 and training.dealt_folds
        if is_repeated and is_ordered_by_share(design.arm, training.units, folds):
            yield "its repeats dealt nearly the same folds, so its split error is too small"
        if leaks(sample, training.units):
            yield "its score learned each cluster's luck from covariates that describe the clusters"
    if design.cells is not None and design.blocks is not None:
        _, shared_out = block_shares(design.blocks, design.arm, design.clusters, design.weights, [])
        if shared_out != "units":
            yield "its blocks' shares ignored that the weights differ by arm"
        if crossing_blocks(design.cells).any():
            yield "its standard errors mishandled small blocks that cross clusters"
    if design.propensity is None and design.bounds(fit.settings.clip).min() < fit.settings.clip:
        yield "clip was too large for its smallest arm, so its standard errors are too small"
