"""Equalities of every shape, their limits, and what cannot be computed, against exact values."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import pymc_evidence as pe
from pymc_evidence._analyses.hypotheses.constraints import regions
from pymc_evidence._inference.mcmc import mode_jumping
from tests.helpers import as_fit, assert_right, marked_long

N = 4000
log_normal = stats.norm.logpdf
Y = np.array([0.3, 1.2, -0.8, 0.5])


def factor(built, statement, **options):
    model, draws = built
    return pe.hypothesis(model, as_fit(**draws), statement, random_seed=0, progressbar=False, **options)


def check(built, statement, exact, most=0.03, **options):
    found = factor(built, statement, **options)
    assert_right(found, exact, most, exact_error=3e-4)
    return found


def on_grid(grid, log_f, rng):
    """Return draws from exp(log_f), and its log integral."""
    p = np.exp(log_f - log_f.max())
    draws = np.interp(rng.random(N), (np.cumsum(p) - p / 2) / p.sum(), grid)
    return draws, np.log(np.trapezoid(p, grid)) + log_f.max()


def log_integral(function, *points):
    return np.log(sum(integrate.quad(function, a, b)[0] for a, b in pairwise(points)))


# Normal means, whose prior and posterior are independent normals.


def means():
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=4)
        pm.Deterministic("odds", pt.exp(mu[1]))
        pm.Deterministic("wave", pt.sin(40 * mu[0]))
        pm.Deterministic("part", pt.maximum(mu[0], 0))
        pm.Deterministic("least", mu[:3].min())
        pm.Deterministic("gap", pt.maximum(mu[0], mu[1]) - pt.minimum(mu[0], mu[1]))
        pm.Deterministic("spread", mu.std())
        pm.Deterministic("total", pt.exp(5 * mu[:2]).sum())
        pm.Normal("y", mu, 0.5, observed=Y)
    return model, {"mu": np.random.default_rng(0).normal(0.8 * Y, 0.2**0.5, (N, 4))}


def log_ratio(of_densities):
    """Compare a function of the four marginal distributions, after the data and before."""
    return of_densities(*(stats.norm(0.8 * y, 0.2**0.5) for y in Y)) - of_densities(*[stats.norm()] * 4)


def two_equal(a, b, *_):
    return log_normal(a.mean(), b.mean(), np.hypot(a.std(), b.std()))


def least_at(value, *each):
    return np.log(sum(one.pdf(value) / one.sf(value) for one in each)) + sum(one.logsf(value) for one in each)


CURVED = {
    "least = 0": lambda a, b, c, _: least_at(0, a, b, c),
    "least = -1 & mu[3] = 0": lambda a, b, c, d: least_at(-1, a, b, c) + d.logpdf(0),
    "gap = 1": lambda a, b, *_: np.logaddexp(*log_normal([-1, 1], a.mean() - b.mean(), 2**0.5 * a.std())),
    # With t for the log ratio of the two terms, the Jacobian is constant.
    "total = 30": lambda a, b, *_: log_integral(
        lambda t: a.pdf(np.log(30 * special.expit(t)) / 5) * b.pdf(np.log(30 * special.expit(-t)) / 5),
        -60,
        0,
        60,
    ),
    "mu[0] * mu[1] = 0.001": lambda a, b, *_: log_integral(
        lambda t: sum(a.pdf(s * 0.001 * np.exp(-t)) * b.pdf(s * np.exp(t)) for s in (-1, 1)), -10, -4, 3
    ),
    "1 / mu[0] = 2": lambda a, *_: a.logpdf(0.5),
    "1 / mu[0] > 2": lambda a, *_: np.log(a.cdf(0.5) - a.cdf(0)),
    "abs(mu[0] - mu[1]) ^ 2 = 0": two_equal,
    "odds = 1": lambda a, b, *_: b.logpdf(0),
    "log(odds) = 0.5 & exp(mu[0]) = 2": lambda a, b, *_: b.logpdf(0.5) + a.logpdf(np.log(2)),
    "mu[0] / mu[1] = 1": lambda a, b, *_: log_integral(lambda t: a.pdf(t) * b.pdf(t) * abs(t), -9, 0, 9),
    "mu[0] * mu[1] = 1": lambda a, b, *_: log_integral(lambda t: a.pdf(1 / t) * b.pdf(t) / abs(t), -9, 0, 9),
    "exp(mu[0]) = odds": lambda a, b, *_: log_integral(lambda t: a.pdf(t) * b.pdf(t) * np.exp(-t), -9, 9),
    "invlogit(mu[1]) - invlogit(mu[0]) = 0.2": lambda a, b, *_: log_integral(
        lambda p: (
            a.pdf(special.logit(p)) * b.pdf(special.logit(p + 0.2)) / (p * (1 - p) * (p + 0.2) * (0.8 - p))
        ),
        0,
        0.8,
    ),
    "abs(mu[0]) = 1": lambda a, *_: np.log(a.pdf(1) + a.pdf(-1)),
    "mu[0] ^ 2 + mu[1] ^ 2 = 1": lambda a, b, *_: log_integral(
        lambda t: a.pdf(np.cos(t)) * b.pdf(np.sin(t)), 0, 2 * np.pi
    ),
    "mu[0] * mu[0] = 0": lambda a, *_: a.logpdf(0),
    "log(mu[1]) = -3": lambda a, b, *_: b.logpdf(np.exp(-3)),
    "mu[0] = mu[1] & exp(mu[0]) = odds": two_equal,
    "mu[0] = mu[1] & 2 * mu[1] = 2 * mu[0] & mu[0] <= mu[1]": two_equal,
    "mu[0] * mu[1] = 1 & mu[1] > 0": lambda a, b, *_: log_integral(
        lambda t: a.pdf(1 / t) * b.pdf(t) / t, 0, 9
    ),
    "part = 0": lambda a, *_: a.logcdf(0),
    "abs(mu[0]) > 4": lambda a, *_: np.log(a.sf(4) + a.cdf(-4)),
    "mu[0] > 0 & sqrt(mu[0]) < 0.5": lambda a, *_: np.log(a.cdf(0.25) - a.cdf(0)),
}
LONG = "least = 0", "least = -1 & mu[3] = 0", "total = 30", "mu[0] ^ 2 + mu[1] ^ 2 = 1"


@pytest.mark.parametrize("statement", marked_long(CURVED, LONG))
def test_smooth_equalities_and_pieces(statement):
    check(means(), statement, log_ratio(CURVED[statement]))


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("mu[0] = mu[1] & mu[0] < mu[1]", "impossible under the prior: the two sides of"),
        ("mu[0] = 0 & odds = 1 & mu[0] + mu[1] = 1", "contradict each other"),
        ("mu[0] * mu[1] = 0", "only logarithmically.*compare_hypotheses"),
        ("odds = -1", "No point was found"),
        ("spread = 0", "only at a corner.*state that the entries are equal"),
        ("mu[0] ^ 2 + 1 = 0", "No point was found"),
        ("wave = 0.5", "separate solutions|several surfaces"),
        ("abs(mu[0]) = 1 & abs(mu[1]) = 1", "several surfaces"),
    ],
)
def test_refusals_give_their_reason(statement, message):
    with pytest.raises(ValueError, match=message):
        factor(means(), statement)


def test_side_that_is_not_a_number_is_not_false():
    with pytest.warns(pe.UnreliableEvidenceWarning, match="not a number"):
        assert not factor(means(), "log(mu[0]) > 0").reliable


def test_redundant_rows_of_a_deterministic():
    rng, design = np.random.default_rng(0), np.vander(np.linspace(0, 1, 3000), 3)
    y = rng.normal(size=3000)
    with pm.Model() as model:
        pm.Normal("y", pm.Deterministic("f", design @ pm.Normal("b", shape=3)), 1, observed=y)
    covariance = np.linalg.inv(np.eye(3) + design.T @ design)
    posterior = stats.multivariate_normal(covariance @ design.T @ y, covariance)
    built, exact = (model, {"b": posterior.rvs(N, rng)}), posterior.logpdf(np.zeros(3)) - 3 * log_normal(0)
    tracemalloc.start()
    check(built, "f = 0", exact)
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 500e6


def test_thousands_of_independent_entries_are_refused_before_any_work():
    with pm.Model() as model:
        pm.Normal("b", shape=3000)
    with pytest.raises(ValueError, match="compares 3000 entries, and at most 1000"):
        factor((model, {"b": np.zeros((200, 3000))}), "b = 0")


@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 100.0), (0.0, 1e-9), (-3e12, 1e10)])
def test_units(origin, unit):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("t", origin, unit), unit / 2, observed=origin + 0.3 * unit)
    draws = {"t": origin + unit * np.random.default_rng(0).normal(0.24, 0.2**0.5, N)}
    check((model, draws), f"t = {origin}", log_normal(0, 0.24, 0.2**0.5) - log_normal(0))
    check(
        (model, draws),
        f"t < {origin - 4 * unit}",
        stats.norm.logcdf(-4, 0.24, 0.2**0.5) - stats.norm.logcdf(-4),
    )


@pytest.mark.long
def test_equal_shares():
    counts = np.array([9, 4, 7, 5])
    with pm.Model() as model:
        pm.Multinomial("y", counts.sum(), pm.Dirichlet("w", np.ones(4)), observed=counts)
    built = model, {"w": np.random.default_rng(0).dirichlet(counts + 1, N)}

    def first_equal(a, k):
        """The density of the differences of the first k shares, at zero."""
        own = a[:k].sum()
        beta = special.betaln(own - k + 1, a[k:].sum()) - special.betaln(own, a[k:].sum())
        return stats.dirichlet.logpdf(np.ones(k) / k, a[:k]) + beta

    for k in 2, 3:
        check(
            built,
            " = ".join(f"w[{i}]" for i in range(k)),
            first_equal(counts + 1, k) - first_equal(np.ones(4), k),
        )
    with pytest.raises(ValueError, match="always true"):
        factor(built, "w[0] + w[1] + w[2] + w[3] = 1")


@pytest.mark.parametrize("angle", [0.0, 3.1, -2.0])
def test_angles(angle):
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("theta", 3.0, 1.0), 2.0, observed=3.0)
    draws = {"theta": np.random.default_rng(0).vonmises(3.0, 3.0, N)}
    check(
        (model, draws),
        f"theta = {angle}",
        stats.vonmises.logpdf(angle, 3, 3.0) - stats.vonmises.logpdf(angle, 1, 3.0),
    )


def test_correlation_of_zero():
    """Without data the factor is one."""
    with pm.Model() as model:
        pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
    rng = np.random.default_rng(0)
    (s, t), r = rng.exponential(size=(2, N)), 2 * rng.beta(2, 2, N) - 1
    found = check((model, {"L": np.c_[s, t * r, t * np.sqrt(1 - r**2)]}), "L_corr[0, 1] = 0", 0.0)
    assert found.diagnostics["log_prior_mass"][0] == pytest.approx(np.log(0.75), abs=0.01)


# Effects under a free scale.

LOG_TAU = np.linspace(-40, 6, 20_001)
WALK = np.minimum.outer(np.arange(4), np.arange(4)) + 1.0


def effects(prior, declare, covariance=None, y=Y, noise=0.5):
    """For b ~ N(0, tau^2 covariance) and y ~ N(b, noise): the model, its draws, and its log evidence."""
    rng, tau = np.random.default_rng(0), np.exp(LOG_TAU)
    values, vectors = np.linalg.eigh(np.eye(len(y)) if covariance is None else covariance)
    each = log_normal((vectors.T @ y)[:, None], 0, np.sqrt(values[:, None] * tau**2 + noise**2))
    log_tau, evidence = on_grid(LOG_TAU, prior[1].logpdf(tau) + LOG_TAU + each.sum(axis=0), rng)
    variance = 1 / (np.exp(-2 * log_tau)[:, None] / values + noise**-2)
    b = rng.normal(variance * (vectors.T @ y) / noise**2, variance**0.5) @ vectors.T
    with pm.Model() as model:
        pm.Normal("y", declare(prior[0](), len(y)), noise, observed=y)
    draws = {"tau": np.exp(log_tau), "b": b, "z": b / np.exp(log_tau)[:, None]}
    return (model, {v.name: draws[v.name] for v in model.free_RVs}), evidence


LOG_NORMAL = lambda: pm.LogNormal("tau", 0, 0.7), stats.lognorm(0.7)
HALF_NORMAL = lambda: pm.HalfNormal("tau", 1), stats.halfnorm()
GAMMA = lambda: pm.Gamma("tau", 3, 3), stats.gamma(3, scale=1 / 3)
FORMS = {
    "centred": (lambda tau, n: pm.Normal("b", 0, tau, shape=n), None),
    "non-centred": (lambda tau, n: pm.Deterministic("b", tau * pm.Normal("z", shape=n)), None),
    "multivariate": (lambda tau, n: pm.MvNormal("b", np.zeros(n), tau**2 * WALK), WALK),
    "walk": (
        lambda tau, n: pm.GaussianRandomWalk("b", sigma=tau, init_dist=pm.Normal.dist(0, tau), shape=n),
        WALK,
    ),
}
NOTHING = log_normal(Y, 0, 0.5).sum()


@pytest.mark.parametrize("form", FORMS)
def test_all_effects_are_zero(form):
    built, evidence = effects(LOG_NORMAL, *FORMS[form])
    check(built, "b = 0", NOTHING - evidence)


@pytest.mark.parametrize("form", FORMS)
def test_scale_is_zero(form):
    built, evidence = effects(GAMMA, *FORMS[form])
    check(built, "tau = 0", NOTHING - evidence)


@pytest.mark.parametrize("form", FORMS)
def test_infinite_prior_density_gives_the_limit(form):
    built, evidence = effects(HALF_NORMAL, *FORMS[form])
    assert "piles up where tau = 0" in " ".join(check(built, "b = 0", NOTHING - evidence).notes)


@pytest.mark.parametrize("form", FORMS)
def test_a_limit_that_is_reached_only_logarithmically_is_refused(form):
    with pytest.raises(ValueError, match="only logarithmically"):
        factor(effects(HALF_NORMAL, *FORMS[form])[0], "b[1] = 0")


@pytest.mark.parametrize(
    ("prior", "extra", "least"), [(GAMMA, "", -40), (HALF_NORMAL, " & tau > 0.1", np.log(0.1))]
)
def test_one_effect_is_zero(prior, extra, least):
    built, evidence = effects(prior, *FORMS["centred"])
    rng, grid = np.random.default_rng(0), np.linspace(least, 6, 20_001)
    weight, rest = (
        prior[1].logpdf(np.exp(grid)),
        log_normal(Y[[0, 2, 3], None], 0, np.hypot(np.exp(grid), 0.5)).sum(axis=0),
    )
    exact = on_grid(grid, weight + rest, rng)[1] - on_grid(grid, weight, rng)[1] + log_normal(Y[1], 0, 0.5)
    check(built, "b[1] = 0" + extra, exact - evidence)


def test_boundary_is_approached_until_it_settles():
    y = np.array([8.0, -12, 5, 14, -9, 3])
    built, evidence = effects(
        (lambda: pm.HalfNormal("tau", 10), stats.halfnorm(0, 10)), *FORMS["centred"], y, 0.1
    )
    check(built, "tau = 0", log_normal(y, 0, 0.1).sum() - evidence)


def jeffreys(k):
    with pm.Model() as model:
        pm.Binomial("y", 30, pm.Beta("p", 0.5, 0.5, shape=2), observed=k)
    return model, {"p": np.random.default_rng(0).beta(np.add(k, 0.5), 30.5 - np.array(k), (N, 2))}


@pytest.mark.parametrize("successes", [[5, 11], [0, 0]])
def test_two_jeffreys_proportions(successes):
    with pytest.raises(ValueError, match="only logarithmically"):
        factor(jeffreys(successes), "p[0] = p[1]")


# What floating point cannot hold.


VAGUE_DATA = np.array([3.0, -2, 1, 2.5])


def vague(count):
    rng, y, grid = np.random.default_rng(0), VAGUE_DATA, np.linspace(-15, 12, 6001)
    with pm.Model() as model:
        precision = pm.Gamma("precision", 0.001, 0.001, shape=count)
        pm.Normal("y", pm.Normal("b", 0, tau=precision[:, None], shape=(count, 4)), 0.5, observed=[y] * count)
    log_f = stats.gamma.logpdf(np.exp(grid), 0.001, scale=1000) + grid
    log_f += log_normal(y[:, None], 0, (np.exp(-grid) + 0.25) ** 0.5).sum(axis=0)
    precision = np.exp([on_grid(grid, log_f, rng)[0] for _ in range(count)]).T
    variance = 1 / (precision[..., None] + 4)
    return model, {"precision": precision, "b": rng.normal(4 * variance * y, variance**0.5)}


@pytest.mark.parametrize("statement", ["b[0, 0] > 0", "b[0, 0] > b[0, 1]"])
def test_prior_draws_that_overflow(statement):
    check(vague(1), statement, np.log(2))


@pytest.mark.parametrize(
    ("statement", "weights"), [("b[0, 2] = 0", [0, 0, 1, 0]), ("b[0, 0] = b[0, 3]", [1, 0, 0, -1])]
)
def test_equality_of_effects_whose_prior_draws_overflow(statement, weights):
    grid, length = np.linspace(-15, 12, 6001), np.linalg.norm(weights)
    log_f = stats.gamma.logpdf(np.exp(grid), 0.001, scale=1000) + grid
    log_f += log_normal(VAGUE_DATA[:, None], 0, (np.exp(-grid) + 0.25) ** 0.5).sum(axis=0)
    variance = 1 / (np.exp(grid) + 4)
    at_zero = stats.norm.pdf(0, 4 * variance * (VAGUE_DATA @ weights), length * variance**0.5)
    exact = np.log(special.softmax(log_f) @ at_zero) - stats.t.logpdf(0, 0.002, scale=length)
    check(vague(1), statement, exact)


def test_hypothesis_that_depends_on_values_that_underflow():
    with pytest.raises(ValueError, match="floating point cannot hold"):
        factor(vague(2), "abs(b[0, 0] / b[1, 0]) > 2")


def test_draws_rounded_onto_a_boundary():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        pm.Binomial("k", 5, pm.Beta("p", 0.06, 0.06), observed=5)
        pm.Normal("y", pm.Normal("b"), 1, observed=1.0)
    built = model, {"p": 1 - rng.beta(0.06, 5.06, N), "b": rng.normal(0.5, 0.5**0.5, N)}
    check(built, "b = 0", log_normal(0, 0.5, 0.5**0.5) - log_normal(0))


def test_potential_on_another_variable():
    rng, location = np.random.default_rng(0), np.array([-1.0, 1.0])
    with pm.Model() as model:
        c = pm.Normal("c", location, 1, transform=pm.distributions.transforms.ordered, initval=location)
        pm.Normal("y", c, 1, observed=[0.0, 1.0])
        pm.Potential("positive", pt.switch(pm.Normal("x") > 0, 0, -np.inf))
    c = rng.normal([-0.5, 1], 0.5**0.5, (3 * N, 2))

    def at_zero(m, s):
        return (
            log_normal(0, m[0], s)
            + stats.norm.logsf(0, m[1], s)
            - stats.norm.logsf(0, m[1] - m[0], s * 2**0.5)
        )

    built = model, {"c": c[c[:, 0] < c[:, 1]][:N], "x": np.abs(rng.normal(size=N))}
    check(
        built, "c[0] = 0", at_zero([-0.5, 1], 0.5**0.5) - at_zero(location, 1), prior_potentials=["positive"]
    )


@pytest.mark.parametrize("least", [18, 20])
def test_rare_discrete_values(least):
    with pm.Model() as model:
        pm.Normal("y", pm.Binomial("k", 20, 0.5), 2, observed=16.0)
    prior = stats.binom.pmf(np.arange(21), 20, 0.5)
    posterior = special.softmax(np.log(prior) + log_normal(16, np.arange(21), 2))
    draws = {"k": np.random.default_rng(0).choice(21, N, p=posterior)}
    check((model, draws), f"k >= {least}", np.log(posterior[least:].sum() / prior[least:].sum()))


def two_counts(rate, y, most, product):
    """Return two Poisson counts with exact draws, and the log factor of their having a `product`."""
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("n", pm.Gamma("level", 2, rate), shape=2), 0.5, observed=y)
    rng, n = np.random.default_rng(0), np.indices((most, most)).reshape(2, -1).T
    total = 2 + n.sum(axis=1)
    log_prior = special.gammaln(total) - special.gammaln(n + 1).sum(axis=1) - total * np.log(2 + rate)
    prior = special.softmax(log_prior)
    posterior = special.softmax(log_prior + stats.binom.logpmf(y, n, 0.5).sum(axis=1))
    rows, holds = rng.choice(len(n), N, p=posterior), n.prod(axis=1) == product
    draws = {"n": n[rows], "level": rng.gamma(total[rows], 1 / (2 + rate))}
    return (model, draws), np.log(posterior[holds].sum() / prior[holds].sum())


@pytest.mark.parametrize(
    ("rate", "y", "most", "product"), [(0.2, [3, 9], 200, 144), (0.02, [50, 70], 900, 14400)]
)
@pytest.mark.long
def test_solutions_in_whole_numbers_that_lie_far_apart(rate, y, most, product):
    built, exact = two_counts(rate, y, most, product)
    check(built, f"n[0] * n[1] = {product}", exact)


@pytest.mark.long
def test_solutions_that_the_particles_never_reach_make_it_unreliable(monkeypatch):
    def at_one_solution(part, *_):
        return np.repeat(seeds(part, np.random.default_rng(0))[:1], 64, axis=0)

    seeds = regions.ConstraintRegion.initial_points
    monkeypatch.setattr(regions.ConstraintRegion, "initial_points", at_one_solution)
    monkeypatch.setattr(mode_jumping, "solution_step", lambda *_: None)
    with pytest.warns(pe.UnreliableEvidenceWarning) as raised:
        result = factor(two_counts(0.2, [3, 9], 200, 144)[0], "n[0] * n[1] = 144")
    assert not result.reliable
    assert any("solutions in whole numbers" in str(warning.message) for warning in raised)


def test_spike_has_a_probability():
    rng, off, on = np.random.default_rng(0), log_normal(1, 0, 0.5), log_normal(1, 0, 1.25**0.5)
    with pm.Model() as model:
        pm.Normal("y", pm.Deterministic("b", pm.Bernoulli("k", 0.5) * pm.Normal("z")), 0.5, observed=1.0)
    k = (rng.random(N) < special.expit(on - off)).astype(int)
    draws = {"k": k, "z": np.where(k, rng.normal(0.8, 0.2**0.5, N), rng.normal(size=N))}
    check((model, draws), "b = 0", np.log(2 * special.expit(off - on)))


@pytest.mark.parametrize("value", [-2.0, 3.5])
@pytest.mark.long
def test_maximum_of_which_one_entry_leads_in_every_draw(value):
    means, deviations = np.array([2.0, -1.0]), np.array([0.3, 0.5 if value < 0 else 0.85])
    with pm.Model() as model:
        pm.Deterministic("most", pm.Normal("mu", means, deviations).max())
    draws = {"mu": np.random.default_rng(0).normal(means, deviations, (N, 2))}
    found = check((model, draws), f"most = {value}", 0.0)
    both = stats.norm(means, deviations)
    exact = special.logsumexp(both.logpdf(value) + both.logcdf(value)[::-1])
    assert found.diagnostics["log_prior_mass"][0] == pytest.approx(exact, abs=4 * found.mcse)
