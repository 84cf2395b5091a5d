"""Seeded hard models at random sizes and separations. Each kind returns (model, exact log evidence)."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats


def _bits(count):
    """Return every subset of so many things, a row each."""
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(float)


def _cluster_evidences(y, mean, shape, scale, shrink):
    """Return the log evidence of each subset of y, for a normal with a conjugate mean and variance."""
    members = _bits(len(y))
    count, total, squares = members.sum(axis=1), members @ (y - mean), members @ (y - mean) ** 2
    after = shape + count / 2
    return (
        special.gammaln(after)
        - special.gammaln(shape)
        + shape * np.log(scale)
        - after * np.log(scale + (squares - total**2 / (count + shrink)) / 2)
        + (np.log(shrink / (count + shrink)) - count * np.log(2 * np.pi)) / 2
    ), count


def mixture(rng):
    """Normal components with like or unlike priors, perhaps too many. It sums over all allocations."""
    components = int(rng.integers(2, 5))
    size = int(rng.integers(*{2: (12, 20), 3: (10, 14), 4: (8, 11)}[components]))
    centres = rng.uniform(1.5, 6) * np.arange(rng.integers(2, components + 1))
    y = rng.choice(centres - centres.mean(), size) + rng.normal(0, 0.6, size)
    unlike, shrink = rng.random() < 0.6, 0.03
    means, alpha = unlike * rng.normal(0, 2, components), 1 + unlike * rng.uniform(0, 2, components)
    with pm.Model() as model:
        sigma = pt.sqrt(pm.InverseGamma("variance", 3, 1, shape=components))
        mu = pm.Normal("mu", means, sigma / shrink**0.5)
        pm.NormalMixture("y", pm.Dirichlet("w", alpha), mu, sigma, observed=y)
    labels, terms = np.indices((components,) * size, np.int8).reshape(size, -1), 0.0
    for k in range(components):
        each, count = _cluster_evidences(y, means[k], 3, 1, shrink)
        each += special.gammaln(alpha[k] + count) - special.gammaln(alpha[k])
        terms = terms + each[2 ** np.arange(size) @ (labels == k)]
    return model, special.logsumexp(terms) + special.gammaln(alpha.sum()) - special.gammaln(
        alpha.sum() + size
    )


def indicators(rng):
    """A regression whose indicators narrow the priors or drop the terms. It sums over all subsets."""
    terms, size, share = int(rng.integers(5, 15)), int(rng.integers(40, 150)), rng.uniform(0.2, 0.5)
    common = rng.uniform(0, 0.9)
    X = np.sqrt(1 - common) * rng.normal(size=(size, terms)) + np.sqrt(common) * rng.normal(size=(size, 1))
    y = X @ (rng.normal(0, 0.6, terms) * (rng.random(terms) < 0.35)) + rng.normal(0, 0.7, size)
    spike = 0.0 if rng.random() < 0.5 else 10 ** rng.uniform(-2, -1)
    with pm.Model() as model:
        sigma, z = pt.sqrt(pm.InverseGamma("variance", 3, 1)), pm.Bernoulli("z", share, shape=terms)
        b = pm.Normal("b", 0, sigma * (pt.switch(z, 1, spike) if spike else 1), shape=terms)
        pm.Normal("y", X @ (b if spike else z * b), sigma, observed=y)
    included = _bits(terms)
    scales = np.where(included, 1, spike)
    precision, score = X.T @ X * scales[:, None] * scales[..., None] + np.eye(terms), scales * (X.T @ y)
    left = y @ y - (score * np.linalg.solve(precision, score[..., None])[..., 0]).sum(axis=1)
    each = -np.linalg.slogdet(precision)[1] / 2 - (3 + size / 2) * np.log(1 + left / 2)
    constant = special.gammaln(3 + size / 2) - special.gammaln(3) - size / 2 * np.log(2 * np.pi)
    return model, special.logsumexp(each + stats.bernoulli.logpmf(included, share).sum(axis=1)) + constant


def change_points(rng):
    """Counts with up to three unordered change points, perhaps too many. It sums over all their places."""
    points, size = int(rng.integers(1, 4)), int(rng.integers(30, 100))
    true = np.sort(rng.choice(size, rng.integers(1, 4)))
    y = rng.poisson(np.exp(rng.normal(1, rng.uniform(0.4, 1), 4))[np.searchsorted(true, np.arange(size))])
    with pm.Model() as model:
        segment = (np.arange(size)[:, None] >= pm.DiscreteUniform("tau", 0, size - 1, shape=points)).sum(
            axis=1
        )
        pm.Poisson("y", pm.Gamma("rate", 2, 0.5, shape=points + 1)[segment], observed=y)
    places = np.sort(np.indices((size,) * points).reshape(points, -1).T)
    edges = np.pad(places, ((0, 0), (1, 1)), constant_values=(0, size))
    shape, rate = 2 + np.diff(np.r_[0, np.cumsum(y)][edges]), 0.5 + np.diff(edges)
    each = (special.gammaln(shape) - shape * np.log(rate) + 2 * np.log(0.5)).sum(axis=1)
    return model, special.logsumexp(each) - points * np.log(size) - special.gammaln(y + 1).sum()


def factor(rng):
    """One factor with sampled scores and two loadings, whose prior may prefer a sign. It uses a grid."""
    people, repeats, noise = int(rng.integers(15, 150)), int(rng.integers(1, 4)), rng.uniform(0.4, 0.9)
    which, mean = np.repeat([0, 1], repeats), rng.normal(0, 0.7, 2) * (rng.random() < 0.75)
    true = rng.uniform(0.5, 1.2, 2) * rng.choice([-1, 1], 2)
    y = true[which] * rng.normal(size=(people, 1)) + noise * rng.normal(size=(people, len(which)))
    with pm.Model() as model:
        loading = pm.Normal("loading", mean, 1)
        pm.Normal("y", loading[which] * pm.Normal("score", shape=(people, 1)), noise, observed=y)
    axis, step = np.linspace(-4, 4, 801, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    loadings = grid[:, which] / noise
    length, along = (loadings**2).sum(axis=1), ((loadings @ (y.T @ y / noise**2)) * loadings).sum(axis=1)
    each = (
        along / (1 + length) / 2 - people / 2 * np.log1p(length) + stats.norm.logpdf(grid, mean).sum(axis=1)
    )
    return model, special.logsumexp(each) + 2 * np.log(step) + stats.norm.logpdf(y, 0, noise).sum()


def peaks(rng):
    """A likelihood that is a sum of normal peaks of unlike widths, under a normal prior."""
    dim, count, prior = int(rng.integers(1, 11)), int(rng.integers(2, 7)), 3.0
    centres = rng.normal(0, rng.uniform(1, 3), (count, dim))
    # Volumes differ by up to a thousand times. No slope leads to a far smaller peak, and no method finds it.
    widths = 10 ** rng.uniform(-min(1, 3 / dim), 0, (count, 1)) * rng.uniform(0.6, 1.4, (count, dim))
    masses = stats.norm.logpdf(centres, 0, np.hypot(prior, widths)).sum(axis=1)
    shares = np.log(rng.dirichlet(np.ones(count)))
    with pm.Model() as model:
        each = pm.logp(pm.Normal.dist(centres, widths), pm.Normal("x", 0, prior, shape=dim)).sum(axis=1)
        pm.Potential("likelihood", pm.math.logsumexp(each + shares - masses, keepdims=False))
    return model, special.logsumexp(shares)


KINDS = [mixture, indicators, change_points, factor, peaks]


def hard_model(seed):
    """Return the name of a seed's kind, its model, and the exact log evidence."""
    kind = KINDS[seed % len(KINDS)]
    return kind.__name__, *kind(np.random.default_rng(seed))
