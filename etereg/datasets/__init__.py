"""The paper's simulation design and its Job Corps data."""

from etereg.datasets._job_corps import JOB_CORPS_COVARIATES, load_job_corps
from etereg.datasets._simulation import simulate, true_params

__all__ = ["JOB_CORPS_COVARIATES", "load_job_corps", "simulate", "true_params"]
