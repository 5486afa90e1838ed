"""The paper's simulation design, its Job Corps data, and the GUSTO-I trial."""

from etereg.datasets._gusto import load_gusto
from etereg.datasets._job_corps import JOB_CORPS_COVARIATES, load_job_corps
from etereg.datasets._simulation import simulate, true_params

__all__ = ["JOB_CORPS_COVARIATES", "load_gusto", "load_job_corps", "simulate", "true_params"]
