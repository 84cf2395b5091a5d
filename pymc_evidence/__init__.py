"""Marginal likelihoods and Bayes factors from ordinary PyMC fits.

Importing this package adds ``pymc.compute_evidence``. The names in ``__all__`` are the public
interface; the subpackages are private.
"""

import pymc as _pymc

from pymc_evidence._core.version import __version__ as __version__
from pymc_evidence._warnings import (
    ApproximationWarning,
    ConvergenceWarning,
    DataDependentPriorWarning,
    EvidenceWarning,
    FailedModelWarning,
    HeavyTailWarning,
    IncompleteDrawsWarning,
    MeasureWarning,
    MismatchWarning,
    OverlapWarning,
    PrecisionWarning,
    PriorWarning,
    UnreliableEvidenceWarning,
)
from pymc_evidence.gibbs.protocol import Block, Conditionals
from pymc_evidence.gibbs.sampler import sample_gibbs
from pymc_evidence.models.default.model import default_model
from pymc_evidence.models.linear import linear_model
from pymc_evidence.models.mixture import mixture_model
from pymc_evidence.models.pima import load_pima
from pymc_evidence.models.probit import probit_model
from pymc_evidence.report.design import Design
from pymc_evidence.report.design_plots import plot_design, plot_factors
from pymc_evidence.report.evidence import Evidence
from pymc_evidence.report.factor import BayesFactor
from pymc_evidence.report.family import ModelFamily
from pymc_evidence.report.files import load, save
from pymc_evidence.report.plots import (
    plot_compare,
    plot_evidence,
    plot_hypothesis,
    plot_inclusion,
    plot_models,
    plot_sensitivity,
)
from pymc_evidence.report.posterior_plots import plot_averaged, plot_group
from pymc_evidence.report.robustness import Robustness
from pymc_evidence.report.robustness_plots import plot_robustness
from pymc_evidence.report.summary import summary
from pymc_evidence.workflows.compare import bayes_factor, compare
from pymc_evidence.workflows.compute import compute_evidence
from pymc_evidence.workflows.datasets import compare_group, score_datasets, simulate_bayes_factors
from pymc_evidence.workflows.density import evidence_from_density
from pymc_evidence.workflows.family import fit_models, fit_subsets, fit_terms
from pymc_evidence.workflows.hypotheses import compare_hypotheses, hypothesis, hypothesis_table, pairwise
from pymc_evidence.workflows.likelihood import maximum_likelihood
from pymc_evidence.workflows.nested import nested_bayes_factor
from pymc_evidence.workflows.robustness import robustness
from pymc_evidence.workflows.selection import select_terms
from pymc_evidence.workflows.sensitivity import prior_sensitivity

__all__ = [
    "ApproximationWarning",
    "BayesFactor",
    "Block",
    "Conditionals",
    "ConvergenceWarning",
    "DataDependentPriorWarning",
    "Design",
    "Evidence",
    "EvidenceWarning",
    "FailedModelWarning",
    "HeavyTailWarning",
    "IncompleteDrawsWarning",
    "MeasureWarning",
    "MismatchWarning",
    "ModelFamily",
    "OverlapWarning",
    "PrecisionWarning",
    "PriorWarning",
    "Robustness",
    "UnreliableEvidenceWarning",
    "bayes_factor",
    "compare",
    "compare_group",
    "compare_hypotheses",
    "compute_evidence",
    "default_model",
    "evidence_from_density",
    "fit_models",
    "fit_subsets",
    "fit_terms",
    "hypothesis",
    "hypothesis_table",
    "linear_model",
    "load",
    "load_pima",
    "maximum_likelihood",
    "mixture_model",
    "nested_bayes_factor",
    "pairwise",
    "plot_averaged",
    "plot_compare",
    "plot_design",
    "plot_evidence",
    "plot_factors",
    "plot_group",
    "plot_hypothesis",
    "plot_inclusion",
    "plot_models",
    "plot_robustness",
    "plot_sensitivity",
    "prior_sensitivity",
    "probit_model",
    "robustness",
    "sample_gibbs",
    "save",
    "score_datasets",
    "select_terms",
    "simulate_bayes_factors",
    "summary",
]

# PyMC has no plugin mechanism. If it ever has a function of this name, that one stays.
if not hasattr(_pymc, "compute_evidence"):
    _pymc.compute_evidence = compute_evidence
