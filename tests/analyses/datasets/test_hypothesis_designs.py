"""Designs for two hypotheses about one model, and what a design says of its direction."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_evidence as pe
from pymc_evidence._analyses.datasets.hypothesis_studies import HypothesisStudy

QUIET = {"random_seed": 0, "progressbar": False}


@pytest.fixture
def seen(monkeypatch):
    """Keeps each data set that is scored, with its run."""
    found, score = [], HypothesisStudy.score

    def keeping(self, pair, datasets, effort):
        runs = score(self, pair, datasets, effort)
        found.extend(zip(datasets.values(), runs, strict=True))
        return runs

    monkeypatch.setattr(HypothesisStudy, "score", keeping)
    return found


def assert_runs(seen, exact):
    assert all(run.reliable for _, run in seen)
    scores = np.array([(run.log_bf - exact(data["y"])) / np.hypot(run.mcse, 1e-3) for data, run in seen])
    assert np.abs(scores).max() < 4.5


def two_arms(size):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 0.5**0.5, shape=2), size**-0.5, observed=np.zeros(2))
    return model


def log_mass(low, high, mean, sd):
    ends = (np.array([low, high]) - mean) / sd
    upper, lower = special.log_ndtr(ends[::-1] if ends.sum() < 0 else -ends)
    return upper + np.log1p(-np.exp(lower - upper))


def against_all(spans, y, size=20):
    """The log Bayes factor that mu[0] - mu[1], which is standard normal, lies in some spans or at a point."""
    variance = 1 / (1 + size / 2)
    sides = (variance * size / 2 * (y[0] - y[1]), variance**0.5), (0.0, 1.0)
    if np.isscalar(spans):
        return np.subtract(*(stats.norm.logpdf(spans, *side) for side in sides))
    return np.subtract(*(special.logsumexp([log_mass(*span, *side) for span in spans]) for side in sides))


@pytest.mark.parametrize(
    ("statement", "against", "first", "second"),
    [
        ("mu[0] - mu[1] > -0.3", "complement", [(-0.3, np.inf)], [(-np.inf, -0.3)]),
        ("mu[0] > mu[1]", "mu[0] = mu[1]", [(0, np.inf)], 0.0),
        ("abs(mu[0] - mu[1]) < 0.3", "complement", [(-0.3, 0.3)], [(-np.inf, -0.3), (0.3, np.inf)]),
        ("2 * mu[0] = 2 * mu[1] + 1", None, 0.5, [(-np.inf, np.inf)]),
    ],
)
def test_normal_means(statement, against, first, second, seen):
    design = pe.simulate_bayes_factors(
        two_arms, [20], statement=statement, against=against, simulations=150, **QUIET
    )
    assert_runs(seen, lambda y: against_all(first, y) - against_all(second, y))
    assert design.calibration.passed and design.names[0] == statement


def test_an_equality_conditions_the_other_parameters(seen):
    pe.simulate_bayes_factors(
        two_arms, [10_000], statement="mu[0] = mu[1]", against="mu[0] = -mu[1]", simulations=200, **QUIET
    )
    common = [data["y"].mean() for data, _ in seen[:200]]
    assert stats.kstest(common, stats.norm(0, 0.5).cdf).pvalue > 0.001


@pytest.mark.long
@pytest.mark.parametrize("on_logits", [False, True])
def test_non_inferiority_of_two_proportions(on_logits, seen):
    def trial(patients):
        with pm.Model() as model:
            pm.Binomial("y", patients, pm.Beta("p", 1, 1, shape=2), observed=[0, 0])
        return model

    def truth(patients):
        with pm.Model() as model:
            pm.Binomial("y", patients, [0.8, 0.8])
        return model

    grid = (np.arange(4000) + 0.5) / 4000
    bounds = special.expit(special.logit(grid) - 0.5) if on_logits else grid - 0.1

    def log_odds(successes, size):
        new, old = (stats.beta(1 + k, 1 + size - k) for k in successes)
        return np.log(new.sf(bounds) @ old.pdf(grid)) - np.log(new.cdf(bounds) @ old.pdf(grid))

    statement = "logit(p[0]) - logit(p[1]) > -0.5" if on_logits else "p[0] - p[1] > -0.1"
    design = pe.simulate_bayes_factors(
        trial, [60], statement=statement, against="complement", truth=truth, simulations=60, **QUIET
    )
    assert_runs(seen, lambda y: log_odds(y, 60) - log_odds([0, 0], 0))
    assert design.setting_name == "patients" and "encompassing-prior" in design.report()


def test_a_hypothesis_without_a_pivot_takes_the_plain_route(seen):
    def squares(size):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("d"), size**-0.5, observed=0.0)
        return model

    with pytest.warns(pe.EvidenceWarning, match="No study can be decided.*ceiling of 1.5"):
        design = pe.simulate_bayes_factors(squares, [3], statement="d ** 2 < 1", simulations=2, **QUIET)
    assert "ceiling of 1.5" in design.report()
    assert_runs(seen, lambda y: log_mass(-1, 1, 0.75 * y, 0.5) - log_mass(-1, 1, 0, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statement": "nu > 0"}, "no variable 'nu'"),
        ({"against": "mu[0] > 0"}, "`against` needs a `statement`"),
        ({"statement": "mu[0] > 4"}, "draws of the prior were kept. Pass `truth`"),
        ({"statement": "mu = 0"}, "not one equality.*Pass `truth`"),
        ({"statement": "mu[0] > 0", "threshold": (0.5, 0.1)}, "must be above 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        pe.simulate_bayes_factors(two_arms, [20], simulations=10, **options, **QUIET)


def coins(tosses):
    with pm.Model() as biased:
        pm.Bernoulli("y", pm.Beta("p", 1, 1), observed=np.zeros(tosses))
    with pm.Model() as fair:
        pm.Bernoulli("y", 0.5, observed=np.zeros(tosses))
    return biased, fair


@pytest.mark.parametrize("threshold", [(10, 3), (1 / 3, 10)])
def test_a_true_null_with_a_pair_of_thresholds(threshold):
    options = {
        "truth": lambda n: coins(n)[1],
        "threshold": threshold,
        "names": ("biased", "fair"),
        "simulations": 400,
    }
    design = pe.simulate_bayes_factors(coins, [50], **options, **QUIET)
    chances = stats.binom.pmf(np.arange(51), 50, 0.5)
    row, factors = design.table.iloc[0], 1 / 51 / chances
    assert abs(row["for_second"] - chances[factors <= 1 / 3].sum()) < 4 * row["misleading_mcse"]
    assert abs(row["for_first"] - chances[factors >= 10].sum()) < 4 * row["compelling_mcse"]
    assert "Compelling evidence favours biased" in repr(design.table)
    assert "misleading" not in str(design) and "for_second for fair" in " ".join(str(design).split())


def test_a_sequential_run_stops_at_either_threshold():
    design = pe.simulate_bayes_factors(
        coins, [10, 30, 60], threshold=(10, 3), sequential=True, simulations=40, **QUIET
    )
    paths = design.paths.to_numpy()
    is_decided = (paths >= np.log(10)) | (paths <= -np.log(3))
    assert (np.isnan(paths[:, 1:]) == (is_decided | np.isnan(paths))[:, :-1]).all()
    assert (design.paths.ffill(axis=1)[60] == design.runs["log_bf"]).all()
