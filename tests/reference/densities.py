"""Plain log densities of known integral, and the output of real samplers on them."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special, stats


class Counted:
    """A function that counts its calls."""

    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x, *args):
        self.calls += 1
        return self.function(x, *args)


def skewed(dim):
    """A linear mixture of log-gammas. Return the normalised log density, and what makes exact draws."""
    mixing = np.random.default_rng(dim).normal(size=(dim, dim)) / dim**0.5 + np.eye(dim)
    constant = np.linalg.slogdet(mixing)[1] - dim * special.gammaln(4)

    def log_density(x):
        return constant + (4 * (x @ mixing) - np.exp(x @ mixing)).sum(axis=-1)

    return (
        log_density,
        lambda rng, count=4000: np.log(rng.gamma(4, size=(count, dim))) @ np.linalg.inv(mixing),
    )


def bananas(dim, shuffled=False):
    """Independent pairs with y ~ N(x^2, 1/2), in the same form. Their columns may be in any order."""
    order = np.random.default_rng(dim).permutation(dim) if shuffled else np.arange(dim)
    first, second = order[::2], order[1::2]

    def log_density(x):
        squares = x[..., first] ** 2 + 4 * (x[..., second] - x[..., first] ** 2) ** 2
        return -squares.sum(axis=-1) / 2 - dim / 2 * np.log(np.pi)

    def draw(rng, count=4000):
        x = rng.normal(size=(count, dim))
        x[:, second] = 0.5 * x[:, second] + x[:, first] ** 2
        return x

    return log_density, draw


@dataclass(frozen=True)
class Curve:
    """y ~ N(mean(x, a, b), sigma), with a and b uniform and sigma log-uniform between the bounds."""

    mean: object
    x: np.ndarray
    y: np.ndarray
    lower: tuple
    upper: tuple

    def log_likelihood(self, p):
        residuals = (self.y - self.mean(self.x, p[..., :1], p[..., 1:2])) / p[..., 2:]
        return -(residuals**2).sum(axis=-1) / 2 - len(self.y) * np.log(np.sqrt(2 * np.pi) * p[..., 2])

    def prior_transform(self, u):
        (a, b, low), (c, d, high) = self.lower, self.upper
        return np.stack(
            [a + (c - a) * u[..., 0], b + (d - b) * u[..., 1], low * (high / low) ** u[..., 2]], -1
        )

    def log_density(self, p):
        (a, b, low), (c, d, high) = self.lower, self.upper
        if not (a < p[0] < c and b < p[1] < d and low < p[2] < high):
            return -np.inf
        return self.log_likelihood(p) - np.log((c - a) * (d - b) * np.log(high / low) * p[2])

    def grid(self):
        """Return the log marginal likelihood, the posterior mean and covariance, by the midpoint rule."""
        points = np.stack(np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 3), -1).reshape(-1, 3)
        p = self.prior_transform(points)
        values = np.concatenate([self.log_likelihood(part) for part in np.array_split(p, 100)])
        weights = special.softmax(values)
        return special.logsumexp(values) - np.log(len(p)), weights @ p, np.cov(p.T, aweights=weights)


@cache
def oxygen_demand():
    """Biochemical oxygen demand (Marske, 1967; R's `BOD`), whose posterior is an L-shaped ridge."""
    days, demand = np.array([1.0, 2, 3, 4, 5, 7]), np.array([8.3, 10.3, 19.0, 16.0, 15.6, 19.8])
    curve = Curve(lambda x, a, b: a * -np.expm1(-b * x), days, demand, (0, 0, 0.5), (60, 6, 20))
    return curve, *curve.grid()


@cache
def puromycin():
    """Michaelis-Menten kinetics of the treated cells (Treloar, 1974; R's `Puromycin`)."""
    concentration = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
    rate = np.array([76.0, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200])
    curve = Curve(lambda x, a, b: a * x / (b + x), concentration, rate, (0, 0, 1), (500, 1, 100))
    return curve, *curve.grid()


def run_emcee(log_density, centre, seed, walkers=24, steps=1000):
    """Start in a small ball, as most users do."""
    import emcee

    sampler = emcee.EnsembleSampler(walkers, len(centre), log_density)
    sampler.random_state = np.random.RandomState(seed).get_state()
    sampler.run_mcmc(
        centre * (1 + 1e-3 * np.random.default_rng(seed).normal(size=(walkers, len(centre)))), steps
    )
    return sampler


def run_metropolis(log_density, centre, covariance, seed, steps=20_000):
    """Return the distinct points of a random-walk chain, their multiplicities and their log densities."""
    rng = np.random.default_rng(seed)
    moves = rng.multivariate_normal(0 * centre, 2.4**2 / len(centre) * covariance, steps)
    rows = [[centre, 1, log_density(centre)]]
    for move, threshold in zip(moves, -rng.exponential(size=steps), strict=True):
        value = log_density(point := rows[-1][0] + move)
        if value - rows[-1][2] > threshold:
            rows.append([point, 1, value])
        else:
            rows[-1][1] += 1
    return tuple(map(np.array, zip(*rows, strict=True)))


def run_dynesty(log_likelihood, prior_transform, dim, seed):
    import dynesty

    sampler = dynesty.NestedSampler(log_likelihood, prior_transform, dim, rstate=np.random.default_rng(seed))
    sampler.run_nested(print_progress=False)
    return sampler.results


def exact_nested_sampling(dim, seed, live=300, prior_sd=10.0):
    """Return dead points and weights for a standard normal likelihood under a wide normal prior."""
    rng, count = np.random.default_rng(seed), int(live * dim * (np.log(prior_sd) + 3))
    volumes = np.exp(-rng.exponential(size=count).cumsum() / live)
    directions = rng.normal(size=(count, dim))
    x = directions * (prior_sd * stats.chi.ppf(volumes, dim) / np.linalg.norm(directions, axis=1))[:, None]
    return x, np.exp(stats.norm.logpdf(x).sum(axis=1) - np.arange(count) / live)
