import logging

import matplotlib
import pytest

import pymc_evidence as pe
from tests import helpers

matplotlib.use("Agg")
logging.getLogger("pymc").setLevel(logging.ERROR)


@pytest.fixture(scope="session")
def conjugate():
    return helpers.poisson_gamma()


def _pima_models():
    data = pe.load_pima()
    return [pe.probit_model(data[columns], data["type"]) for columns in (["glu", "bp"], ["glu", "bp", "ped"])]


@pytest.fixture(scope="session")
def pima_nuts():
    """Both Pima models, each with 4 x 1,000 NUTS draws."""
    return [(model, helpers.fit(model, seed)) for seed, model in enumerate(_pima_models())]


@pytest.fixture(scope="session")
def pima_gibbs():
    """Both Pima models, each with the paper's 20,000 Gibbs draws."""
    models = enumerate(_pima_models())
    return [
        (model, pe.sample_gibbs(model, 5000, random_seed=seed, progressbar=False)) for seed, model in models
    ]
