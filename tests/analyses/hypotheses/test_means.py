"""Hypotheses about marginal means, for models of `default_model` and of Bambi."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_evidence as pe
from pymc_evidence._core.compat import get_group
from tests.helpers import assert_right, evidence
from tests.reference import default_priors as exact

QUIET = {"random_seed": 0, "progressbar": False}
DATA = exact.public("ToothGrowth", "dose")
JZS = exact.Jzs(DATA, "len", ["supp", "dose", "supp:dose"])


@pytest.fixture(scope="module")
def model():
    return pe.default_model("len ~ supp * dose", DATA)


def cell(**levels):
    return np.all([DATA[name] == level for name, level in levels.items()], axis=0)


def test_pairs_of_levels(model):
    table = pe.pairwise(model, None, "supp", by="dose", **QUIET)
    effects = get_group(evidence(model).draws, "posterior").mean(["chain", "draw"])
    for dose in "0.5", "1.0", "2.0":
        row = table.loc[f"OJ = VC | dose={dose}"]
        wanted = JZS.log_bf_of_zero(JZS.difference(cell(supp="OJ", dose=dose), cell(supp="VC", dose=dose)))
        assert abs(row["log_bf"] - wanted) < 4 * np.hypot(row["log_bf_mcse"], exact.ERROR)
        within = effects["supp"] + effects["supp:dose"].sel(dose_dim=dose)
        assert row["difference"] == pytest.approx(float(within[0] - within[1]))


def test_a_planned_contrast(model):
    weights = JZS.difference(cell(dose="1.0"), ~cell(dose="1.0"))
    found = pe.hypothesis(model, None, "mean(dose=1) = (mean(dose='0.5') + mean( dose = 2.0 )) / 2", **QUIET)
    assert_right(found, JZS.log_bf_of_zero(weights), exact_error=exact.ERROR)


def test_a_main_effect_beside_its_interaction(model):
    wanted = exact.Jzs(DATA, "len", ["dose", "supp:dose"]).log_evidence() - JZS.log_evidence()
    assert_right(
        pe.hypothesis(model, None, "mean(supp=OJ) = mean(supp=VC)", **QUIET), wanted, exact_error=exact.ERROR
    )
    assert_right(found := pe.hypothesis(model, None, "supp = 0", **QUIET), wanted, exact_error=exact.ERROR)
    assert "its effect on average over the levels of 'dose'" in " ".join(found.notes)


def test_an_order_that_is_certain_has_the_factor_six(model):
    assert_right(
        pe.hypothesis(model, None, "mean(dose=0.5) < mean(dose=1.0) < mean(dose=2.0)", **QUIET), np.log(6)
    )


def test_an_interval_in_units_of_sigma(model):
    posterior = get_group(evidence(model).draws, "posterior")
    inside = float((2 * posterior["supp"].sel(supp_dim="OJ") > posterior["sigma"]).mean())
    found = pe.hypothesis(model, None, "mean(supp=OJ) - mean(supp=VC) > sigma", **QUIET)
    assert_right(
        found,
        np.log(inside / stats.cauchy.sf(1, 0, 2**-0.5)),
        exact_error=np.sqrt((1 - inside) / inside / 1500),
    )


@pytest.mark.parametrize(
    "statement",
    [
        "mean(supp=OJ) > 20",
        "mean(supp=OJ) - mean(supp=VC) > 1e-6",
        "supp[OJ] = 1",
        "sigma > 0",
        "abs(mean(supp=OJ) - 1e5) < abs(mean(supp=VC) - 1e5)",
    ],
)
def test_what_depends_on_a_flat_prior_is_refused(model, statement):
    with pytest.raises(ValueError, match=r"prior is improper.* units of sigma"):
        pe.hypothesis(model, None, statement, **QUIET)


def test_a_flat_level_cancels_in_any_model():
    y = np.array([[0.1, 0.9], [0.5, 1.6], [-0.2, 0.8]])
    with pm.Model() as model:
        means = pm.Deterministic("means", pm.Flat("level") + pm.Normal("d") * np.array([0, 1]))
        pm.Normal("y", means, 1, observed=y)
    gap, variance = np.diff(y.mean(axis=0)).item(), 2 / len(y)
    wanted = stats.norm.logpdf(gap, 0, variance**0.5) - stats.norm.logpdf(gap, 0, (1 + variance) ** 0.5)
    assert_right(pe.hypothesis(model, None, "means[0] = means[1]", allow_improper=["level"], **QUIET), wanted)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("mean(dose=3) > mean(dose=1)", "'3' is not one level of 'dose', whose levels are '0.5'"),
        ("mean(dos=1) > 0", "'supp' and 'dose', not 'dos'"),
        ("mean(dose) > 0", "names a level of each factor"),
        ("mean(dose=1, dose=2) > 0", "gives 'dose' twice"),
        ("mean(dose=1 > 0", "not closed"),
    ],
)
def test_a_mean_that_cannot_be_read(model, statement, message):
    with pytest.raises(ValueError, match=message):
        pe.hypothesis(model, None, statement, **QUIET)


def test_labels_with_punctuation():
    labels = {"0.5": "(0, 0.5]", "1.0": "1 (mg)", "2.0": ">=2"}
    model = pe.default_model("len ~ dose", DATA.assign(dose=DATA["dose"].map(labels)))
    table = pe.hypothesis_table(
        model, None, "(mean(dose=(0, 0.5]), mean(dose=1 (mg))) < mean(dose=>=2)", **QUIET
    )
    assert len(table) == 2 and ((table["log_bf"] - np.log(2)).abs() < 4 * table["log_bf_mcse"]).all()


def test_the_means_of_a_bambi_model():
    bmb, data = pytest.importorskip("bambi"), DATA.assign(dose=DATA["dose"].astype(float))
    priors = {
        "common": bmb.Prior("Normal", mu=0, sigma=3),
        "Intercept": bmb.Prior("Normal", mu=20, sigma=5),
        "sigma": 4.0,
    }
    model = bmb.Model("len ~ supp * dose", data, priors=priors)
    columns = np.c_[(vc := data["supp"] == "VC"), data["dose"], vc * data["dose"]]
    X, prior = np.c_[np.ones(len(data)), columns - columns.mean(axis=0)], np.diag([25.0, 9, 9, 9])
    covariance = np.linalg.inv(X.T @ X / 16 + np.linalg.inv(prior))
    mean = covariance @ (X.T @ data["len"] / 16 + [20 / 25, 0, 0, 0])

    row = np.r_[1, [1, 1.5, 1.5] - columns.mean(axis=0)]
    wanted = stats.norm.logpdf(21, row @ mean, (row @ covariance @ row) ** 0.5) - stats.norm.logpdf(
        21, 20, (row @ prior @ row) ** 0.5
    )
    assert_right(pe.hypothesis(model, None, "mean(supp=VC, dose=1.5) = 21", **QUIET), wanted)
    notes = pe.hypothesis_table(model, None, ["supp = 0", "dose = 0"], **QUIET).attrs["notes"]
    assert "its effect where 'dose' is 0." in notes[0]
    assert "its effect where 'supp' is at its reference level, OJ." in notes[1]
    assert not model.built


def test_every_table_says_that_bambis_priors_favour_the_null():
    bmb = pytest.importorskip("bambi")
    model, null = bmb.Model("len ~ supp", DATA), bmb.Model("len ~ 1", DATA)
    with pytest.warns(pe.DataDependentPriorWarning, match="favour the null.*default_model"):
        family = pe.select_terms(model, **QUIET)
    with warnings.catch_warnings(action="ignore"):
        tables = [
            pe.pairwise(model, None, "supp", **QUIET),
            pe.compare({"supp": model, "null": null}, **QUIET),
        ]
    for printed in [family, family.table, family.inclusion, family.matched_inclusion, *tables]:
        assert "favour the null" in " ".join(repr(printed).split())


def test_a_mean_outside_the_domain_of_a_term():
    model = pe.default_model("len ~ log(dose)", DATA.assign(dose=DATA["dose"].astype(float)))
    with pytest.raises(ValueError, match=r"'log\(dose\)' is not finite"):
        pe.hypothesis(model, None, "mean(dose=-1) < mean(dose=1)", **QUIET)
