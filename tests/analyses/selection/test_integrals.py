"""Submodels that are listed, sampled, or handed to the full pipeline."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations, compress

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_evidence as pe
from pymc_evidence._analyses.selection.binary_smc import binary_smc
from pymc_evidence._analyses.selection.logistic_proposal import LogisticProposal
from pymc_evidence._analyses.selection.model_posterior import prior_odds
from pymc_evidence._analyses.selection.model_space import ModelSpace, membership
from pymc_evidence._core.budget import Work
from pymc_evidence._core.compat import get_group
from tests.analyses.selection.checks import assert_evidences, assert_inclusion, select
from tests.helpers import as_fit, linear_gaussian, marked_long, two_groups_and_a_shift
from tests.reference.random_selections import EXACT_ERROR, KINDS, random_case
from tests.reference.selection import subsets

SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize("kind", marked_long(KINDS, ["logistic"]))
@settings(max_examples=2, deadline=None, derandomize=True, database=None)
@given(SEEDS)
def test_random_models_agree_with_enumeration(kind, seed):
    case = random_case(seed, kind)
    family = select(case.model, case.idata, case.terms)
    assert_inclusion(family.inclusion, case.log_bf, EXACT_ERROR)
    assert_evidences(family, case.evidences, EXACT_ERROR)


@pytest.fixture(scope="module")
def sampled():
    """Sixteen correlated terms, of which one is certain, and which others stand in for when it is out."""
    rng, masks = np.random.default_rng(3), subsets(16)
    X = 0.8 * rng.normal(size=(150, 1)) + 0.6 * rng.normal(size=(150, 16))
    y = X[:, :3] @ [2, 0.4, -0.3] + rng.normal(size=150)
    model, idata, _ = linear_gaussian(X, y, labels=[f"x{j}" for j in range(16)])
    precisions = masks[:, :, None] * masks[:, None] * (X.T @ X) + np.eye(16)
    means = np.linalg.solve(precisions, (masks * (X.T @ y))[..., None])[..., 0]
    logs = (means @ (X.T @ y) - np.linalg.slogdet(precisions)[1]) / 2 + stats.norm.logpdf(y).sum()
    return select(model, idata, "beta", prior_inclusion="beta-binomial"), masks, logs, means


def test_sampled_submodels_give_every_term_its_factor(sampled):
    family, masks, logs, _ = sampled
    scores = logs + special.betaln(1 + masks.sum(axis=1), 17 - masks.sum(axis=1))
    odds = [special.logsumexp(scores[has]) - special.logsumexp(scores[~has]) for has in masks.T]
    assert odds[0] > 40
    assert_inclusion(family.inclusion, odds)
    rows = [sum(2 ** int(term[1:]) for term in family.terms[name]) for name in family.table.index]
    assert_evidences(family, pd.Series(logs[rows], family.table.index))
    assert set(np.argsort(-scores)[:10]) <= set(rows[:15])
    held = family.table.attrs["probability_listed"]
    assert held == pytest.approx(special.softmax(scores)[rows].sum(), abs=0.01)
    assert held == pytest.approx(family.table["probability"].sum())
    assert f"{100 * held:.3g}%" in str(family)


def test_a_target_is_met_or_said_to_be_missed(monkeypatch):
    case = random_case(1, "logistic")
    found = select(case.model, case.idata, case.terms, target_mcse=3e-4).inclusion
    assert found["probability_mcse"].max() < 1.15 * 3e-4
    assert_inclusion(found, case.log_bf, EXACT_ERROR)
    monkeypatch.setattr(Work, "SELECTION", 0.0)
    with pytest.warns(pe.PrecisionWarning, match="short of the target 0.0003"):
        select(case.model, case.idata, case.terms, target_mcse=3e-4)


def test_averaged_draws_count_the_unlisted_submodels_and_survive_pickling(sampled):
    family, masks, logs, means = sampled
    shares = special.softmax(logs + special.betaln(1 + masks.sum(axis=1), 17 - masks.sum(axis=1)))
    draws = pickle.loads(pickle.dumps(family)).sample_posterior(8000, random_seed=0)
    beta = get_group(draws, "posterior")["beta"].values[0]
    assert (np.abs(beta.mean(axis=0) - shares @ means) < 4 * beta.std(axis=0) / 3000**0.5).all()
    assert (beta != 0).mean(axis=0) == pytest.approx(shares @ masks, abs=4 * 0.5 / 3000**0.5)


def test_plot_of_the_best_models(sampled):
    family = sampled[0]
    ax, best = pe.plot_models(family, count=5), family.table.head(5)
    assert len(ax.patches) == sum(len(family.terms[name]) for name in best.index)
    assert ax.get_xlim()[1] == pytest.approx(best["probability"].sum())
    assert ax.get_yticklabels()[0].get_text() == "x0"


@pytest.mark.long
def test_a_submodel_with_two_modes_is_handed_over_wherever_it_runs():
    model, idata, full, without_shift = two_groups_and_a_shift()
    family = select(model, idata, "shift")
    assert_evidences(family, {"shift": full, "(none)": without_shift})
    assert family.evidence["(none)"].method == "bridge"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert select(model, idata, "shift", executor=executor).evidence == family.evidence


def test_a_mode_that_one_submodel_shows_is_looked_for_in_all():
    """The last term's prior has two peaks. With the first term the data choose one, and without it not."""
    masks, names, X = subsets(9), [*(f"b[{j}]" for j in range(8)), "last"], np.eye(9)
    X[8, 0], y, sd = -1, np.r_[2.5, np.linspace(0.3, 1, 7), 0.1], np.r_[np.ones(8), 0.1]
    with pm.Model() as model:
        last = pm.NormalMixture("last", w=[0.5, 0.5], mu=[-0.6, 0.6], sigma=0.1)
        pm.Normal("y", X @ pm.math.concatenate([pm.Normal("b", shape=8), last[None]]), 0.3, observed=y)

    def given(mask, peak):
        covariance = 0.09 * np.eye(9) + X * (mask * sd**2) @ X.T
        return stats.multivariate_normal.logpdf(y, X[:, 8] * mask[8] * peak, covariance) - np.log(2)

    exact = pd.Series(
        {
            " + ".join(compress(names, m)) or "(none)": np.logaddexp(given(m, -0.6), given(m, 0.6))
            for m in masks
        }
    )
    covariance = np.linalg.inv(X.T @ X / 0.09 + np.diag(sd**-2))
    mean = covariance @ (X.T @ y / 0.09 + X[:, 8] * 0.6 / sd**2)
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 4000)
    with pytest.warns(pe.UnreliableEvidenceWarning, match=r"inclusion of 'b\[0\]'"):
        table = select(model, as_fit(b=draws[:, :8], last=draws[:, 8]), names).table
    sound = table[~table["warning"]]
    assert len(sound) > 20
    assert ((sound["log_evidence"] - exact) / np.hypot(sound["mcse"], 1e-3)).abs().max() < 4.5


@pytest.mark.long
def test_with_a_discrete_variable_each_submodel_is_sampled():
    rng = np.random.default_rng(0)
    x, signs = rng.normal(size=12), np.array([-0.3, 0.3])
    y = 0.4 * x + rng.normal(size=12)
    with pm.Model() as model:
        pm.Normal("y", 0.6 * pm.Bernoulli("side", 0.5) - 0.3 + pm.Normal("b") * x, 1, observed=y)
    each = [
        [stats.multivariate_normal.logpdf(y - s, cov=np.eye(12) + k * np.outer(x, x)) for s in signs]
        for k in (0, 1)
    ]
    side = rng.choice(2, 4000, p=special.softmax(each[1]))
    b = rng.normal((y - signs[side, None]) @ x / (1 + x @ x), (1 + x @ x) ** -0.5)
    exact = special.logsumexp(each, axis=1) - np.log(2)
    assert_evidences(
        select(model, as_fit(side=side, b=b), "b"), dict(zip(["(none)", "b"], exact, strict=True))
    )


def with_pairs(count):
    mains = [f"m{j}" for j in range(count)]
    return [*mains, *map(":".join, combinations(mains, 2))]


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(SEEDS)
def test_chances_are_normalised_and_drawn_as_they_say(seed):
    rng, names = np.random.default_rng(seed), with_pairs(3)
    models = ModelSpace(names, np.arange(6) == rng.integers(12), 0.5)
    side = models.contrasts[rng.integers(len(models.contrasts))][rng.integers(2)]
    masks = models.all[membership([side], models.all)[:, 0]]
    chances = LogisticProposal.fit(
        models, side, rng.choice(masks, 200, p=rng.dirichlet(np.ones(len(masks)))), 200
    )
    shares, drawn = np.exp(chances.logpmf(masks)), chances.draw(4000, rng)
    assert shares.sum() == pytest.approx(1)
    assert (drawn[:, None] == masks).all(axis=2).mean(axis=0) == pytest.approx(
        shares, abs=4 * 0.5 / 4000**0.5
    )


def test_particles_find_the_terms_that_can_stand_in_for_each_other():
    """Exactly one of six terms is in, and a submodel with none or two of them has next to no mass."""
    models, shares = (
        ModelSpace([f"x{j}" for j in range(100)], np.zeros(100, bool), 0.5),
        np.r_[15, [1] * 5] / 20,
    )

    def score(masks):
        group = masks[:, 40:46]
        return group @ np.log(shares) - 30 * (group.sum(axis=1) != 1) - 5 * masks.sum(axis=1)

    with np.errstate(all="ignore"):
        start, rng = LogisticProposal.independent(models, models.everything, 0.1), np.random.default_rng(0)
        particles, alike = binary_smc(start, start.draw(200, rng), score, rng)
    assert alike[40:46, 40:46].all() and alike.sum() - np.diag(alike).sum() == 30
    assert (
        np.abs(particles[:, 40:46].mean(axis=0) - shares) < 3 * np.sqrt(shares * (1 - shares) / 200)
    ).all()


def test_prior_odds_of_too_many_nested_submodels_are_sampled():
    mains = np.arange(8)
    ways = special.comb(7, mains) * 2.0 ** special.comb(mains, 2)
    main, pair = ways @ mains / 7 / ways.sum(), ways @ special.comb(mains, 2) / 42 / ways.sum()
    with np.errstate(all="ignore"):
        odds, errors = prior_odds(
            ModelSpace(with_pairs(7), np.zeros(28, bool), 0.5), 0.02, np.random.default_rng(0)
        )
    assert (np.abs(odds - special.logit([main] * 7 + [pair] * 21 + [0.5] * 28)) < 4 * errors).all()
