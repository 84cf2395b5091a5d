"""Hierarchies whose funnels no single normal follows."""

from itertools import compress, product

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_evidence._analyses.selection import batches
from tests.analyses.selection.checks import assert_evidences, select
from tests.helpers import as_fit
from tests.reference.random_selections import DRAWS, normal_family
from tests.reference.selection import subsets


@pytest.fixture(scope="module")
def crossed():
    rng, step = np.random.default_rng(6), 0.05
    Z = [np.eye(size)[rng.choice(size, 60)] for size in (8, 5)]
    y = 1.6 + 0.6 * Z[0] @ rng.normal(size=8) + 0.6 * Z[1] @ rng.normal(size=5) + rng.normal(size=60)
    with pm.Model() as model:
        effects = [
            pm.HalfNormal(n) * (z @ pm.Normal(f"z{n}", shape=z.shape[1]))
            for n, z in zip("gh", Z, strict=True)
        ]
        pm.Normal("y", pm.Normal("mu", 0, 3) + sum(effects), 1, observed=y)

    def given(mask, rng=None):
        scales = np.array(list(product(np.arange(step / 2, 4, step), repeat=mask.sum())))
        scales = scales if rng is None else scales + rng.uniform(-step / 2, step / 2, scales.shape)
        spreads = np.c_[np.full(len(scales), 3), np.repeat(scales, np.array([8, 5])[mask], axis=1)]
        A, weights = (
            np.column_stack([np.ones(60), *compress(Z, mask)]),
            stats.halfnorm.logpdf(scales) + np.log(step),
        )
        precisions = np.eye(A.shape[1]) / spreads[:, None] ** 2
        return scales, normal_family(rng, A, y, weights.sum(axis=1), np.ones(len(scales)), precisions)

    scales, (nodes, b) = given(np.ones(2, bool), rng)
    g, h = scales[nodes].T
    idata = as_fit(g=g, h=h, mu=b[:, 0], zg=b[:, 1:9] / g[:, None], zh=b[:, 9:] / h[:, None])
    return (
        model,
        idata,
        dict(zip(["(none)", "g", "h", "g + h"], (given(m)[1] for m in subsets(2)), strict=True)),
    )


@pytest.mark.long
def test_crossed_effects_are_nested_in_one_block(crossed):
    family = select(*crossed[:2], ["g", "h"])
    assert_evidences(family, crossed[2])
    assert {result.method for result in family.evidence.values()} == {"importance"}


def test_a_value_that_few_weights_gave_is_never_taken_to_show_that_a_submodel_is_nothing(
    crossed, monkeypatch
):
    monkeypatch.setattr(batches, "_nestings", lambda *_: [np.zeros((0, 0), int)])
    family = select(*crossed[:2], ["g", "h"])
    assert_evidences(family, crossed[2])
    assert family.evidence["h"].method == "bridge"


def test_each_local_scale_of_a_horseshoe_carries_its_term():
    rng, y = np.random.default_rng(0), np.array([8, 0.2, -3])
    with pm.Model(coords={"term": list("abc")}) as model:
        scales = pm.HalfCauchy("local", 1, dims="term")
        pm.Normal(
            "y", pm.Deterministic("beta", pm.Normal("z", dims="term") * scales, dims="term"), 1, observed=y
        )
    logs, step = np.linspace(-14, 14, 28_001, retstep=True)
    each = (
        stats.norm.logpdf(y[:, None], 0, np.hypot(1, np.exp(logs)))
        + stats.halfcauchy.logpdf(np.exp(logs))
        + logs
    )
    local = np.exp([rng.choice(logs, DRAWS, p=special.softmax(row)) for row in each]).T
    z = rng.normal(local * y / (1 + local**2), (1 + local**2) ** -0.5)
    inside, outside = special.logsumexp(each, axis=1) + np.log(step), stats.norm.logpdf(y)
    exact = {" + ".join(compress("abc", m)) or "(none)": m @ inside + ~m @ outside for m in subsets(3)}
    assert_evidences(select(model, as_fit(local=local, z=z), "beta"), exact)
