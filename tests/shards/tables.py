"""Tables for the tests of shards."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np

from benchmarks.shards import draw
from etereg import ete


def lazy(frame, partitions=3):
    return dd.from_pandas(frame, npartitions=partitions, sort=False)


def from_parts(parts):
    """With each partition as it is given, whatever its types."""
    return dd.from_delayed(list(map(dask.delayed, parts)), parts[0][:0], verify_meta=False)


def people(rows=3000, **columns):
    """A column may be a function of the row's number."""
    made = {k: v(np.arange(rows)) if callable(v) else v for k, v in columns.items()}
    return draw(np.random.default_rng(0), rows).reset_index(drop=True).assign(**made)


def quietly(*arguments, **options):
    """The fit, and the codes of its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = ete(*arguments, **options)
    return res, {own.code for own in res.warnings}


def counts(res):
    design, facts = res._fit.sample.design, res.summary().tables[0].data
    shown = [row for row in facts if row[0] in ("Observations", "Blocks", "Covariance", "Flow")]
    return res.nobs, design.n_clusters, design.n_blocks, design.survey_counts, res.df_resid, shown
