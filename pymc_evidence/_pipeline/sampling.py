"""Fit a model as its user would, with PyMC's or Bambi's own sampler."""

import pymc as pm

from pymc_evidence._core.compat import is_bambi
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._model.evaluation.rewriting import GRAPH_LOCK


def sample_with_pymc(model: ModelLike, random_seed: int) -> InferenceData:
    """Run four chains in this process, quietly. The pipeline makes its own checks of them."""
    settings = {
        "chains": 4,
        "cores": 1,
        "random_seed": random_seed,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    with GRAPH_LOCK:
        return model.fit(**settings) if is_bambi(model) else pm.sample(model=model, **settings)
