"""Models whose likelihood runs through code of the user's, which counts its calls."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import Op
from scipy import integrate, special, stats

TIMES = np.linspace(0.5, 10, 20)
PRIORS = {"rate": (0.0, 0.5), "capacity": (2.0, 0.5), "start": (-1.0, 0.5)}  # of their logs
NOISE = 0.4


def growth(rate, capacity, start):
    """The solution of the logistic equation."""
    return capacity / (1 + (capacity / start - 1) * np.exp(-rate * TIMES))


COUNTS = growth(0.9, 8.0, 0.4) + np.random.default_rng(3).normal(0, NOISE, len(TIMES))


def solved(rate, capacity, start):
    """The same by a numerical solver."""
    return integrate.odeint(lambda n, t: rate * n * (1 - n / capacity), start, np.r_[0, TIMES])[1:, 0]


class Solver(Op):
    """It has no gradient."""

    itypes, otypes = [pt.dvector], [pt.dvector]

    def __init__(self, function=growth):
        self.function, self.calls = function, 0

    def perform(self, node, inputs, outputs):
        self.calls += 1
        outputs[0][0] = self.function(*inputs[0])


def growth_model(solver):
    with pm.Model() as model:
        parameters = pt.stack([pm.LogNormal(name, *prior) for name, prior in PRIORS.items()])
        pm.Normal("y", solver(parameters), NOISE, observed=COUNTS)
    return model


def growth_grid(size=70):
    """Return the log evidence by quadrature, with the logs of the grid's points and their chances."""
    axes = [np.linspace(*ends, size) for ends in ((-0.7, 0.5), (1.9, 2.3), (-2.6, 0.3))]
    logs = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    log_f = stats.norm.logpdf(COUNTS, growth(*np.exp(logs).T[..., None]), NOISE).sum(axis=1)
    log_f += stats.norm.logpdf(logs, *np.array(list(PRIORS.values())).T).sum(axis=1)
    cell = np.array([axis[1] - axis[0] for axis in axes])
    return special.logsumexp(log_f) + np.log(cell).sum(), logs, special.softmax(log_f)


def differential_evolution(model, seed, draws=2000, chains=4):
    with model:
        settings = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        return pm.sample(draws, chains=chains, step=pm.DEMetropolisZ(), random_seed=seed, **settings)
