"""Posteriors that a default NUTS fit does not cover. Each returns (model, exact log evidence)."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from tests.reference.problems import DATA


def nightly_data(seed=1):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.choice(60, 30, replace=False)) + rng.normal(0, 0.02, 30)
    y = 1.2 * np.sin(2 * np.pi * 0.23 * t) + rng.normal(0, 0.5, 30)
    return t, y


def aliased_period(start_at_peak=False, seed=1):
    """A sinusoid seen once a night, so that frequencies one cycle a day apart fit nearly as well."""
    t, y = nightly_data(seed)
    with pm.Model() as model:
        phase = 2 * np.pi * pm.Uniform("frequency", 0.01, 2, initval=0.23 if start_at_peak else None) * t
        a = pm.Normal("a", shape=2)
        pm.Normal("y", a[0] * pt.cos(phase) + a[1] * pt.sin(phase), 0.5, observed=y)
    angle = 2 * np.pi * np.linspace(0.01, 2, 40_001)[:, None] * t
    X = np.stack([np.cos(angle), np.sin(angle)], axis=-1) / 0.5
    precision, score = X.mT @ X + np.eye(2), X.mT @ (y / 0.5)
    gain = (score * np.linalg.solve(precision, score[..., None])[..., 0]).sum(axis=1) - np.linalg.slogdet(
        precision
    )[1]
    return model, special.logsumexp(gain / 2) - np.log(len(gain)) + stats.norm.logpdf(y, 0, 0.5).sum()


HOURS = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def log_level(u, xp):
    ka, ke = xp.exp(u[0]), xp.exp(u[1])
    return xp.log(ka * (xp.exp(-ke * HOURS) - xp.exp(-ka * HOURS)) / (ka - ke)) - u[2]


def dose_data(seed=2):
    return np.exp(log_level([0.4, -2.3, -0.7], np) + np.random.default_rng(seed).normal(0, 0.1, len(HOURS)))


def flip_flop(seed=2):
    """An oral dose in one compartment: absorption and elimination rates can trade places."""
    prior_mean, prior_sd = np.array([0.5, -1.5, 0.0]), np.array([1.5, 1.5, 2.0])
    t, y = HOURS, dose_data(seed)
    with pm.Model() as model:
        pm.LogNormal("y", log_level(pm.Normal("u", prior_mean, prior_sd), pt), 0.1, observed=y)
    # The log volume enters linearly, which leaves a grid over the two rates.
    a, b = np.meshgrid(np.arange(-3.5, 2, 0.01), np.arange(-3.505, 2, 0.01), indexing="ij")
    residual = np.log(y) - log_level([a[..., None], b[..., None], 0.0], np)
    terms = stats.multivariate_normal.logpdf(residual, cov=0.01 * np.eye(len(t)) + prior_sd[2] ** 2)
    terms += stats.norm.logpdf(a, prior_mean[0], prior_sd[0]) + stats.norm.logpdf(
        b, prior_mean[1], prior_sd[1]
    )
    return model, special.logsumexp(terms) + 2 * np.log(0.01) - np.log(y).sum()


def galaxies():
    """Three components with unequal variances. Neal (1999) gives -226.79 with a standard error of 0.09.

    The value here, within 0.0008, is from a million importance draws. Their proposal mixed the widened
    full conditionals at the ends of 600 Gibbs chains, under all six labellings.
    """
    y = pd.read_csv(DATA / "galaxies.csv").iloc[:, -1].to_numpy() / 1000
    y[77] = 26.96
    with pm.Model() as model:
        sigma = pt.sqrt(pm.InverseGamma("variance", 3, 20, shape=3))
        pm.NormalMixture(
            "y", pm.Dirichlet("w", np.ones(3)), pm.Normal("mu", 20, 10, shape=3), sigma, observed=y
        )
    return model, -226.7893


def box(low, high, log_likelihood, shape=None):
    with pm.Model() as model:
        pm.Potential("likelihood", log_likelihood(pm.Uniform("x", low, high, shape=shape)))
    return model


def eggbox():
    """Eighteen sharp modes (Feroz, Hobson and Bridges 2009)."""
    c = np.cos((np.arange(4000) + 0.5) * 10 * np.pi / 8000)
    exact = special.logsumexp((2 + np.outer(c, c)) ** 5) - 2 * np.log(4000)
    return box(0, 10 * np.pi, lambda x: (2 + pt.prod(pt.cos(x / 2))) ** 5, 2), exact


def shells(dim=10):
    """Two thin spherical shells (Feroz, Hobson and Bridges 2009)."""
    centre = 3.5 * np.eye(dim)[0]

    def log_likelihood(x):
        radii = pt.stack([pt.sqrt(((x - c) ** 2).sum()) for c in (centre, -centre)])
        return pm.math.logsumexp(pm.logp(pm.Normal.dist(2, 0.1), radii), keepdims=False)

    area = np.log(2) + dim / 2 * np.log(np.pi) - special.gammaln(dim / 2)
    exact = np.log(2 * stats.norm(2, 0.1).moment(dim - 1)) + area - dim * np.log(12)
    return box(-6, 6, log_likelihood, dim), exact


def funnel_16():
    """This and the next three are Jia and Seljak's (arXiv 1912.06073)."""
    bound = np.r_[4.0, np.full(15, 30.0)]
    v, step = np.linspace(-4, 4, 8001, retstep=True)
    inside = stats.norm.pdf(v) * (2 * stats.norm.cdf(30 * np.exp(-v / 2)) - 1) ** 15

    def log_likelihood(x):
        return pm.logp(pm.Normal.dist(), x[0]) + pm.logp(pm.Normal.dist(0, pt.exp(x[0] / 2)), x[1:]).sum()

    return box(-bound, bound, log_likelihood), np.log(np.trapezoid(inside, dx=step)) - np.log(2 * bound).sum()


def banana_32():
    """Sixteen narrow bananas, rotated. The box cuts off a negligible mass."""
    rotation = stats.special_ortho_group.rvs(32, random_state=0)

    def log_likelihood(x):
        z = pt.dot(rotation, x)
        return -((z[::2] ** 2 - z[1::2]) ** 2 / 0.01 + (z[::2] - 1) ** 2).sum()

    return box(-15, 15, log_likelihood, 32), 16 * np.log(np.pi * 0.1) - 32 * np.log(30)


def cauchy_48():
    """Two heavy-tailed modes in every coordinate."""

    def log_likelihood(x):
        return pt.log((1 / (1 + (x - 5) ** 2) + 1 / (1 + (x + 5) ** 2)) / (2 * np.pi)).sum()

    return box(-100, 100, log_likelihood, 48), 48 * np.log(
        (stats.cauchy.cdf(95) - stats.cauchy.cdf(-105)) / 200
    )


def ring_64():
    """Each neighbouring pair lies near a circle. The exact value is the trace of a transfer matrix."""
    x, step = np.linspace(-5, 5, 1001, retstep=True)
    spectrum = np.linalg.eigvalsh(step / 10 * np.exp(-((x[:, None] ** 2 + x**2 - 2) ** 2)))
    model = box(-5, 5, lambda x: -((x**2 + pt.roll(x, 1) ** 2 - 2) ** 2).sum(), 64)
    return model, special.logsumexp(64 * np.log(np.abs(spectrum[np.abs(spectrum) > 1e-9])))


def sharp_period(decades=4, ordinary=0, seed=3):
    """A period anywhere in some decades, perhaps beside the coefficients of many ordinary predictors."""
    rng, count = np.random.default_rng(seed), 40 + 2 * ordinary
    t, X = np.sort(rng.uniform(-100, 100, count)), rng.normal(size=(count, ordinary))
    y = np.sin(2 * np.pi * t / 3.1) + X @ rng.normal(size=ordinary) + rng.normal(0, 0.5, count)
    low, high = np.log(1000) - decades * np.log(10), np.log(1000)
    with pm.Model() as model:
        phase, a = 2 * np.pi * t * pt.exp(-pm.Uniform("log_period", low, high)), pm.Normal("a", shape=2)
        rest = X @ pm.Normal("b", shape=ordinary) if ordinary else 0
        pm.Normal("y", a[0] * pt.cos(phase) + a[1] * pt.sin(phase) + rest, 0.5, observed=y)
    covariance = 0.25 * np.eye(count) + X @ X.T
    whiten, gains = np.linalg.inv(np.linalg.cholesky(covariance)), []
    # Away from the true period the likelihood is too low to need a fine grid.
    grid = np.union1d(np.linspace(low, high, 20_001), np.log(3.1) + np.linspace(-0.01, 0.01, 2001))
    for part in np.array_split(grid, 20):
        angle = 2 * np.pi * t * np.exp(-part[:, None])
        waves = np.stack([np.cos(angle) @ whiten.T, np.sin(angle) @ whiten.T], axis=-1)
        precision, score = waves.mT @ waves + np.eye(2), waves.mT @ (whiten @ y)
        gains += list(
            (score * np.linalg.solve(precision, score[..., None])[..., 0]).sum(axis=1)
            - np.linalg.slogdet(precision)[1]
        )
    exact = special.logsumexp(np.array(gains) / 2, b=np.gradient(grid)) - np.log(high - low)
    return model, exact + stats.multivariate_normal.logpdf(y, cov=covariance)


def lattice(side=5, dim=2):
    """side ** dim sharp modes of unequal weight."""
    x, step = np.linspace(0, side, 200 * side + 1, retstep=True)
    exact = dim * (special.logsumexp(-50 * np.cos(np.pi * x) ** 2 - x / side) + np.log(step / side))
    return box(0, side, lambda x: (-50 * pt.cos(np.pi * x) ** 2 - x / side).sum(), dim), exact


def needle(width=0.01, dim=3):
    """A broad likelihood, and away from it a narrow peak that holds as much and that no slope leads to."""

    def log_likelihood(x):
        return pt.logaddexp(*(pm.logp(pm.Normal.dist(mu, sd), x).sum() for mu, sd in ((0, 1), (2.5, width))))

    return box(-8, 8, log_likelihood, dim), np.log(2) - dim * np.log(16)


def spike_and_slab(size=6):
    """Each of some effects is either almost zero or not."""
    y = np.linspace(0.1, 0.3, size)
    with pm.Model() as model:
        pm.Normal("y", pm.NormalMixture("b", [0.5, 0.5], [0, 0], [0.001, 1], shape=size), 0.1, observed=y)
    return model, np.log(stats.norm.pdf(y, 0, np.hypot(0.1, [[0.001], [1]])).mean(axis=0)).sum()


def spare_peak(cells=100):
    """Three peaks for data that hold two. Two that coincide can cancel, along a ridge of large heights."""
    x, noise, spread = np.linspace(0, 10, 40), 0.3, 2.0

    def peaks(m, centres):
        return m.exp(-0.5 * ((x - centres[:, None]) / 0.6) ** 2)

    y = [2, 1.5] @ peaks(np, np.array([3, 7])) + np.random.default_rng(0).normal(0, noise, len(x))
    with pm.Model() as model:
        basis = peaks(pt, pm.Uniform("centre", 0, 10, shape=3))
        pm.Normal("y", pm.Normal("height", 0, spread, shape=3) @ basis, noise, observed=y)

    # The heights are integrated exactly, and the centres on a grid.
    basis, every = peaks(np, (np.arange(cells) + 0.5) * 10 / cells), np.indices((cells,) * 3).reshape(3, -1).T
    precision = (basis @ basis.T / noise**2)[every[:, :, None], every[:, None]] + np.eye(3) / spread**2
    score = (basis @ y / noise**2)[every]
    gain = (score * np.linalg.solve(precision, score[..., None])[..., 0]).sum(axis=1)
    log_f = (gain - np.linalg.slogdet(spread**2 * precision)[1]) / 2 + stats.norm.logpdf(y, 0, noise).sum()
    return model, special.logsumexp(log_f) - np.log(len(every))


HARDER = {
    "period_4_decades": sharp_period,
    "period_5_decades": partial(sharp_period, 5),
    "period_beside_50": partial(sharp_period, 3, 50),
    "period_beside_200": partial(sharp_period, 3, 200),
    "lattice_25": lattice,
    "lattice_216": partial(lattice, 6, 3),
    "spike_and_slab_6": spike_and_slab,
    "needle_0.3": partial(needle, 0.3),
    "needle_0.01": needle,
    "spare_peak": spare_peak,
}
MODES = {
    "aliased_period": aliased_period,
    "aliased_period_from_peak": partial(aliased_period, start_at_peak=True),
    "flip_flop": flip_flop,
    "galaxies": galaxies,
    "eggbox": eggbox,
    "shells_10": shells,
    "funnel_16": funnel_16,
}
CURVED = {"banana_32": banana_32, "cauchy_48": cauchy_48, "ring_64": ring_64}
