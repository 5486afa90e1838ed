"""The paper's simulation design, its Job Corps data, and the GUSTO-I trial."""

from etereg.datasets._simulation import simulate, true_params
from etereg.datasets._studies import JOB_CORPS_COVARIATES, load_gusto, load_job_corps

__all__ = ["JOB_CORPS_COVARIATES", "load_gusto", "load_job_corps", "simulate", "true_params"]
