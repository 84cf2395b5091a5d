"""A row depends on its own data set alone, whichever comes first."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_evidence as pe
from tests.analyses.datasets.test_scores import QUIET, assert_scores, normal_mean
from tests.helpers import evidence, marked_long
from tests.model.observations.records import built
from tests.reference.random_shortcuts import OUTCOMES, row_of_a_function, trial

RNG = np.random.default_rng(0)
Y, SERIES = RNG.normal(size=12), RNG.normal(size=41)


def quadrature(log_f, low, high):
    x, step = np.linspace(low, high, 40001, retstep=True)
    return special.logsumexp(log_f(x[:, None])) + np.log(step)


def assert_in_both_orders(declare, datasets, exact):
    for order in slice(None), slice(None, None, -1):
        assert_scores(pe.score_datasets({"m": built(declare)}, datasets[order], **QUIET), exact[order])


def test_number_of_parameters():
    def declare():
        group = pm.Data("group", np.arange(3))
        pm.Normal("y", pm.ZeroSumNormal("a", 2, shape=(group.max() + 1,))[group], observed=np.zeros(3))

    groups = [np.arange(12) % count for count in (6, 3, 2)]
    shared = [np.equal.outer(group, group) - 1 / (group.max() + 1) for group in groups]
    exact = [stats.multivariate_normal.logpdf(Y, cov=np.eye(12) + 4 * part) for part in shared]
    assert_in_both_orders(declare, [{"group": group, "y": Y} for group in groups], exact)


@pytest.mark.long
def test_number_of_terms():
    def declare():
        pm.Potential(
            "like",
            pm.logp(pm.Normal.dist(pm.Normal("b")), pm.Data("y", Y))[
                : pm.Data("n", np.array(3, "int32"))
            ].mean(),
        )

    exact = [
        quadrature(lambda b, n=n: stats.norm.logpdf(b[:, 0]) + stats.norm.logpdf(Y[:n], b).mean(1), -9, 9)
        for n in (3, 9, 3)
    ]
    assert_in_both_orders(declare, [{"n": n, "y": Y} for n in (3, 9, 3)], exact)


def test_mass_of_valid_parameters_follows_a_covariate():
    counts, covariates = np.array([3, 2, 4, 3, 5, 2]), [np.linspace(0, top, 6) for top in (0.1, 1, 20)]

    def exact(x):
        def joint(b):
            return stats.norm.logpdf(b[:, 0], 0, 2) + stats.poisson.logpmf(
                counts, (3 + b * x).clip(1e-300)
            ).sum(1)

        return quadrature(joint, -3 / x.max(), 12) - stats.norm.logsf(-1.5 / x.max())

    assert_in_both_orders(
        lambda: pm.Poisson("y", 3 + pm.Normal("b", 0, 2) * pm.Data("x", np.zeros(6)), observed=np.zeros(6)),
        [{"x": x, "y": counts} for x in covariates],
        list(map(exact, covariates)),
    )


def test_bound_of_a_transform():
    def declare():
        cut = pm.distributions.transforms.Interval(bounds_fn=lambda *inputs: (1 - inputs[-1], None))
        pm.Normal("y", pm.Normal("b", 0, pm.Data("s", 1.0), transform=cut, initval=2.0), observed=0.0)

    s = np.array([9.0, 1.0, 0.5])
    share = s**2 / (1 + s**2)
    exact = (
        stats.norm.logpdf(1, 0, np.hypot(1, s))
        + stats.norm.logsf(1 - s, share, share**0.5)
        - stats.norm.logsf(1 - s, 0, s)
    )
    assert_in_both_orders(declare, [{"s": one, "y": 1.0} for one in s], exact)


def test_starts():
    y, priors = 9 + 0.3 * Y, [(3.0, 0.2), (0.0, 3.0), (1.0, 3.0)]
    assert_in_both_orders(
        lambda: pm.Normal("y", pm.Normal("b", pm.Data("m", 0.0), pm.Data("s", 1.0)) ** 2, 0.3, observed=y),
        [{"m": m, "s": s} for m, s in priors],
        [
            quadrature(
                lambda b, p=p: stats.norm.logpdf(b[:, 0], *p) + stats.norm.logpdf(y, b**2, 0.3).sum(1), -5, 5
            )
            for p in priors
        ],
    )


def regression(y, x):
    return stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + np.outer(x, x))


@pytest.mark.parametrize(
    ("declare", "exact"),
    [
        (
            lambda: pm.CustomDist(
                "y", pm.Normal("b"), dist=lambda b, size: pm.Normal.dist(b, size=size), observed=np.zeros(6)
            ),
            lambda data: normal_mean(data["y"]),
        ),
        (
            lambda: pm.GaussianRandomWalk(
                "y", pm.Normal("b"), init_dist=pm.Normal.dist(), observed=np.zeros(6)
            ),
            lambda data: stats.norm.logpdf(data["y"][0]) + normal_mean(np.diff(data["y"])),
        ),
        (
            lambda: pm.Normal(
                "y", pm.Normal("b") * pm.Normal("m", observed=np.zeros(6)), observed=np.zeros(6)
            ),
            lambda data: stats.norm.logpdf(data["m"]).sum() + regression(data["y"], data["m"]),
        ),
    ],
    ids=["symbolic", "random walk", "mediator"],
)
def test_other_sizes(declare, exact):
    model = built(declare)
    datasets = [{rv.name: RNG.normal(size=size) for rv in model.observed_RVs} for size in (6, 9, 4)]
    assert_scores(pe.score_datasets({"m": model}, datasets, **QUIET), list(map(exact, datasets)))


class TestImpossibleData:
    @pytest.mark.parametrize(
        "declare",
        [
            lambda y: pm.Exponential("y", pm.Gamma("rate", 2, 2), observed=y - 2),
            lambda y: pm.Uniform("y", 0, pm.Uniform("top", 0, 2), observed=y),
            lambda y: pm.Binomial("y", 2, pm.Beta("p", 1, 1), observed=y),
            lambda y: pm.Mixture(
                "y", [0.5, 0.5], [pm.Gamma.dist(2, pm.HalfNormal("b")), pm.LogNormal.dist()], observed=-y
            ),
        ],
    )
    def test_evidence_is_zero(self, declare):
        y = np.array([1, 3])
        result = evidence(built(lambda: declare(y)), method="tempering")
        assert result.reliable and result.log_evidence == -np.inf
        table = pe.score_datasets({"m": lambda data: built(lambda: declare(data))}, [y], **QUIET)
        assert table["reliable"].item() and table["log_evidence"].item() == -np.inf

    def test_what_is_only_out_of_reach_is_unknown(self):
        model = built(lambda: pm.Uniform("y", 0, pm.HalfNormal("top"), observed=1.0))
        with pytest.warns(pe.FailedModelWarning, match="zero or NaN"):
            assert pe.score_datasets({"m": model}, [{"y": 1e9}], **QUIET)["log_evidence"].isna().all()

    def test_density_that_is_positive_at_one_shape_alone(self):
        model = built(lambda: pm.Gamma("y", pm.HalfNormal("a"), pm.HalfNormal("b"), observed=[1.2, 0.4, 0.0]))
        with pytest.raises(ValueError, match=r"in the terms of 'y'"):
            evidence(model, method="tempering")

    def test_response_that_a_transformation_cannot_take(self):
        models = {
            "raw": built(lambda: pm.Normal("y", observed=pm.Data("raw", np.ones(3)))),
            "log": built(lambda: pm.Normal("y", observed=pt.log(pm.Data("raw", np.ones(3))))),
            "formula": lambda data: bmb.Model("log(raw) ~ 1", pd.DataFrame(data), auto_scale=False),
        }
        table = pe.score_datasets(models, [{"raw": [1.0, 2, 0]}, {"raw": [1.0, 2, -3]}], **QUIET)
        assert (
            table["reliable"].all() and np.isneginf(table["log_evidence"]).tolist() == [False, True, True] * 2
        )

    @staticmethod
    def pair(n):
        return (
            built(lambda: pm.Exponential("y", pm.Gamma("rate", 2, 2), observed=np.ones(n))),
            built(lambda: pm.Normal("y", pm.Normal("mean"), observed=np.ones(n))),
        )

    def test_they_count_against_the_model(self):
        scores = pe.score_datasets(dict(enumerate(self.pair(3))), [{"y": [1, -1, 2]}] * 3, **QUIET)
        assert pe.compare_group(scores).loc[0, "frequency"] == pytest.approx(1 / 5)
        design = pe.simulate_bayes_factors(self.pair, [3], simulations=100, **QUIET)
        assert design.runs["reliable"].all() and design.calibration.passed
        # Three correlated normals are all positive with probability 1/4.
        assert np.isneginf(design.runs["log_bf"]).sum() == pytest.approx(75, abs=4 * 4.4)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: pm.Normal("y", pm.Normal("r") * SERIES[:-1], observed=SERIES[1:]),
        lambda: pm.Normal("y", pm.Normal("r") * pm.Data("lag", np.r_[0, SERIES[1:-1]]), observed=SERIES[1:]),
        lambda: pm.Normal(
            "y", np.c_[np.ones(37), SERIES[:-4] - 5] @ pm.Normal("r", shape=2), observed=SERIES[4:]
        ),
        lambda: pm.Normal("y", 0, 1 + pm.HalfNormal("a") * SERIES[:-1] ** 2, observed=SERIES[1:]),
        lambda: pm.Bernoulli("y", logit_p=pm.Normal("r") * (SERIES[:-1] > 0), observed=SERIES[1:] > 0),
        lambda: pm.Normal("y", pm.Normal("r") * np.log(SERIES[:-1] + 7), observed=SERIES[1:]),
        lambda: pm.Normal(
            "y", pm.Normal("r") * (SERIES[2:-1] + SERIES[1:-2] + SERIES[:-3]), observed=SERIES[3:]
        ),
        lambda: pm.Normal("y", pm.Normal("r") * SERIES[:-1] * (np.arange(40) % 5 > 0), observed=SERIES[1:]),
        lambda: pm.Censored(
            "y", pm.Normal.dist(pm.Normal("a")), None, np.where(SERIES > 0, SERIES, np.inf), observed=SERIES
        ),
        lambda: pm.Normal("y", pm.Exponential("a", 1 / abs(SERIES).mean()), observed=abs(SERIES)),
        lambda: pm.Normal("y", pm.Normal("a", 0, 2 * SERIES.std()), observed=SERIES),
        lambda: pm.Normal("y", pm.Normal("r") * np.zeros(40), observed=np.zeros(40)),
    ],
)
def test_input_that_was_derived_from_the_observations(declare):
    with pytest.raises(ValueError, match="as a function of the data set"):
        pe.score_datasets({"m": built(declare)}, [{"y": RNG.integers(2, size=40)}], **QUIET)


def test_design_that_only_resembles_the_observations():
    dose = np.arange(12.0)
    model = built(lambda: pm.Normal("y", pm.Normal("b") * dose, observed=2 * dose + 1))
    assert_scores(pe.score_datasets({"m": model}, [{"y": Y}], **QUIET), regression(Y, dose))


def test_limit_of_censoring_is_no_statistic():
    limit = np.log(0.5)
    model = built(lambda: pm.Censored("y", pm.Normal.dist(), limit, None, observed=SERIES.clip(limit)))
    exact = np.where(limit < Y, stats.norm.logpdf(Y), stats.norm.logcdf(limit)).sum()
    assert_scores(pe.score_datasets({"m": model}, [{"y": Y.clip(limit)}], **QUIET), exact)


def test_one_multivariate_observation_from_a_generator_that_refills_it():
    def datasets(buffer):
        for buffer[:] in [1, 1, 8], [4, 6, 0], [3, 3, 4]:
            yield {"y": buffer}

    model = built(lambda: pm.Multinomial("y", 10, [0.2, 0.3, 0.5], observed=[3, 5, 2]))
    exact = stats.multinomial.logpmf([[1, 1, 8], [4, 6, 0], [3, 3, 4]], 10, [0.2, 0.3, 0.5])
    assert_scores(pe.score_datasets({"m": model}, datasets(np.zeros(3, int)), **QUIET), exact)


class TestValuesAsUsersHoldThem:
    GOOD = pd.DataFrame({"x": [0.5, 1, 2], "counts": [1, 2, 3]})

    @pytest.fixture
    def model(self):
        return built(
            lambda: pm.Poisson(
                "y", pm.Gamma("b", 2, 1) * pm.Data("x", np.ones(3)), observed=pm.Data("counts", np.zeros(3))
            )
        )

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"counts": [1.9, 2, 3]}, "cannot hold"),
            ({"x": pd.Series(pd.to_timedelta([1, 2, 3], "s")).astype("timedelta64[ns]")}, "durations"),
            ({"x": GOOD["x"][::-1]}, "same labels in another order"),
        ],
    )
    def test_refused(self, model, change, message):
        with pytest.warns(pe.FailedModelWarning, match=message):
            table = pe.score_datasets({"m": model}, [self.GOOD, dict(self.GOOD) | change], **QUIET)
        assert table["reliable"].tolist() == [True, False]

    def test_other_labels_are_paired_with_a_warning(self, model):
        with pytest.warns(pe.EvidenceWarning, match="paired by position"):
            table = pe.score_datasets(
                {"m": model}, [dict(self.GOOD) | {"x": self.GOOD["x"].set_axis([1, 2, 3])}], **QUIET
            )
        assert table["reliable"].all()

    def test_counts_that_the_model_computes(self):
        model = built(lambda: pm.Poisson("y", 2, observed=pt.abs(pm.Data("raw", np.zeros(2)))))
        with pytest.warns(pe.FailedModelWarning, match="fractions"):
            table = pe.score_datasets({"m": model}, [{"raw": [-1, 2]}, {"raw": [-1.5, 2]}], **QUIET)
        assert table["reliable"].tolist() == [True, False]


@pytest.mark.parametrize("seed", marked_long(range(12), range(4, 12)))
def test_every_shortcut_equals_the_plain_route(seed):
    outcome, case = trial(seed)
    assert outcome in OUTCOMES, case


@pytest.mark.long
def test_effects_beside_a_wall():
    """A Poisson rate that is linear in the effects cuts them off, which a nested proposal cannot follow."""
    assert trial(266, row_of_a_function)[0] == "equal"
