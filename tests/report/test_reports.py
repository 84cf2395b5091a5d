"""Results say which way they point, and write their own paragraph."""

import dataclasses
import pickle
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_evidence as pe
from pymc_evidence._model.priors.description import describe_priors
from pymc_evidence._model.reading.space import Space
from pymc_evidence.report.methods import METHODS, REFERENCES
from tests.helpers import evidence
from tests.reference.results import MARKUP, QUIET, Y, effect, made

POSTERIOR = stats.norm(Y.sum() / 4, 0.5)
ROOT = Path(__file__).parents[2]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-2000, 2000))
def test_the_reverse_of_a_factor(log_bf):
    factor = pe.BayesFactor(
        log_bf=log_bf, mcse=0.01, reliable=True, names=("a", "b"), diagnostics={"log_jacobian": 2.0}
    )
    reverse = 1 / factor
    assert (reverse.log_bf, reverse.names, reverse.diagnostics["log_jacobian"]) == (-log_bf, ("b", "a"), -2)
    assert 1 / reverse == factor and reverse.strength() == factor.strength()


def test_a_factor_prints_both_directions_and_both_scales():
    factor = pe.BayesFactor(log_bf=np.log(40), mcse=0.001, reliable=True, names=("a", "b"))
    assert "a against b: 40.0" in str(factor) and "b against a: 0.025" in str(factor)
    assert (factor.strength(), factor.strength("jeffreys")) == ("strong", "very strong")
    assert "On Jeffreys's scale it is very strong" in str(factor)
    with pytest.raises(TypeError):
        2 / factor


def test_an_inequality_gives_its_probabilities():
    factor = made("hypothesis")
    assert factor.prior_probability == pytest.approx(0.5)
    assert factor.posterior_probability == pytest.approx(POSTERIOR.sf(0), abs=4 * factor.mcse)
    assert (1 / factor).prior_probability is None and "ceiling" not in str(factor)
    row = made("hypothesis_table").loc["b > -1"]
    assert row["prior_probability"] == pytest.approx(stats.norm.sf(-1))
    assert "'b > -1' is near the ceiling" in " ".join(made("hypothesis_table").attrs["notes"])


def test_a_factor_near_its_ceiling_says_so():
    factor = pe.hypothesis(effect(y=Y - 4), None, "b < 0", **QUIET)
    for text in str(factor), factor.report():
        assert "ceiling of 2," in " ".join(text.split()) and "bare mention" not in text


def test_the_interval_of_a_pair():
    row, difference = made("pairs").iloc[0], stats.norm((Y[0] - Y[1]) / 2, 1)
    assert [row["lower"], row["upper"]] == pytest.approx(difference.interval(0.95), abs=4 * 2.7 / 2000**0.5)


@pytest.mark.parametrize("kind", ["hypothesis_table", "pairs", "inclusion", "sensitivity"])
def test_tables_give_both_directions(kind):
    table = made(kind)
    assert np.allclose(table["bf_for"], np.exp(table["log_bf"])) and np.allclose(
        table["bf_for"] * table["bf_against"], 1
    )
    assert "bf_against is for" in " ".join(repr(table).split())


@pytest.mark.parametrize(
    "kind",
    ["comparison", "hypothesis_table", "pairs", "inclusion", "sensitivity", "averages", "scores", "group"],
)
def test_a_table_has_its_verdict_and_keeps_its_notes(kind):
    table = made(kind).copy()
    table.attrs["notes"] = ("Mind this.",)
    assert table["reliable"].all()
    for changed in (
        table.sort_values("reliable"),
        table.iloc[:1],
        table[["reliable"]],
        table[table["reliable"]],
        table.round(2),
        pickle.loads(pickle.dumps(table)),
    ):
        assert "Mind this." in repr(changed) and "Mind this." in changed._repr_html_()


@pytest.mark.parametrize(
    ("kind", "parts"),
    [
        (
            "evidence",
            [
                "bridge sampling (Meng and Wong, 1996)",
                "independence Metropolis-Hastings",
                "standard error below 0.0001",
            ],
        ),
        (
            "factor",
            ["priors under test were b ~", "bridge sampling", "direct evaluation", "Kass and Raftery"],
        ),
        ("hypothesis", ["encompassing-prior ratio", "was 0.5 before the data"]),
        (
            "selection",
            ["equal prior probabilities", "skewed Laplace approximation", "inclusion Bayes factor"],
        ),
        ("family", ["2 models", "bridge sampling", "the model's own fit"]),
        ("design", ["fixed Bayes factor design analysis", "size = 30", "check of calibration"]),
        ("sequential", ["10 for the first model, or of 3 for the second", "3 looks", "mean size"]),
    ],
)
def test_a_report_has_the_priors_the_method_and_its_references(kind, parts):
    paragraph, _, references = made(kind).report().partition("\n\nReferences\n\n")
    assert [part for part in ["b ~ Normal(mu=0, sigma=1)", *parts] if part not in paragraph] == []
    cited = set(re.findall(r"[(;] ?(\w+)[^();]*, (\d{4})(?=[);])", paragraph))
    assert cited == set(re.findall(r"^(\w+),.*?\((\d{4})\)", references, re.MULTILINE))


def test_a_report_names_the_method_that_was_really_used():
    assert "population MCMC" in evidence(effect(), method="tempering").report()
    assert "Posterior draws" not in evidence(effect(), method="prior").report()


def test_a_report_names_default_priors():
    data = pd.DataFrame({"y": [1.0, 2, 4, 3, 5, 7], "a": list("uuuvvv")})
    text = pe.hypothesis(
        pe.default_model("y ~ a", data, scale=0.7), None, "mean(a=u) = mean(a=v)", **QUIET
    ).report()
    assert "a ~ JZS(r=0.7)" in text and "Rouder and others, 2012" in text and "Savage-Dickey" in text


@pytest.mark.parametrize("kind", ["factor", "selection", "design"])
def test_names_stay_text_in_markdown(kind):
    text = made(kind).report("markdown")
    assert MARKUP in text and MARKUP not in text.replace(f"`` {MARKUP} ``", "").replace(f"`` {MARKUP}", "")


def test_an_unreliable_result_has_no_conclusion():
    family, design = made("family"), made("design")
    for result in [
        dataclasses.replace(made("evidence"), reliable=False, warnings=("The chains disagree.",)),
        dataclasses.replace(made("factor"), reliable=False),
        dataclasses.replace(family, table=family.table.assign(warning=True)),
        dataclasses.replace(design, runs=design.runs.assign(reliable=design.runs.index > 2)),
    ]:
        assert "NOT RELIABLE" in (text := result.report()) and not re.search(
            r"was [-\d]|%|most probable", text
        )


def test_results_of_an_earlier_release_report_what_they_know():
    found = pickle.loads((ROOT / "tests" / "released" / "0.3.0.pickle").read_bytes())
    assert all("priors are not on record" in result.report() for result in found.values())
    assert found["selection"].summary(conditional=True).loc["b", "mean"] == pytest.approx(
        POSTERIOR.mean(), abs=0.05
    )


def test_priors_are_described_by_the_parameters_that_their_ops_have():
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", 2)
        pm.Normal("b", [0, 1], tau)
        pm.Gamma("g", 3, beta=4)
        pm.Exponential("e", lam=5)
        pm.InverseGamma("i", 2, 3)
        pm.Cauchy("c", 0, 2 * tau)
        pm.HalfCauchy("h", 2.5)
    assert describe_priors(Space(model)).priors == (
        "tau ~ HalfNormal(sigma=2)",
        "b ~ Normal(mu=[0, 1], sigma=tau)",
        "g ~ Gamma(shape=3, scale=0.25)",
        "e ~ Exponential(mean=0.2)",
        "i ~ InvGamma(shape=2, scale=3)",
        "c ~ Cauchy(location=0, scale=a function of tau)",
        "h ~ HalfCauchy(scale=2.5)",
    )


def test_the_references_are_those_of_the_manual():
    manual = " ".join((ROOT / "docs" / "references.md").read_text().split())
    assert all(work in manual for work in REFERENCES.values())
    assert {source for method in METHODS.values() for source in method.sources} <= set(REFERENCES)


class TestPlots:
    @pytest.fixture(autouse=True)
    def drawn_and_closed(self):
        yield
        for number in plt.get_fignums():
            plt.figure(number).canvas.draw()
        plt.close("all")

    def test_sensitivity_has_an_axis_of_factors_and_the_users_name(self):
        ax = pe.plot_sensitivity(made("sensitivity"), scale="jeffreys")
        assert ax.get_xlabel() == "width" and [text.get_text() for text in ax.texts[-2:]] == [
            "↑ favours the first model",
            "↓ favours the second model",
        ]
        assert {label.get_text(): label.get_position()[1] for label in ax.get_yticklabels()} == pytest.approx(
            {"1/3": -np.log(3), "1": 0, "3": np.log(3)}
        )

    def test_the_factors_of_a_design(self):
        first, _ = pe.plot_factors(design := made("design"))
        medians = design.runs.query("source == 'first'").groupby("setting")["log_bf"].median()
        assert first.get_xlabel() == "size" and list(first.lines[0].get_ydata()) == pytest.approx(
            list(medians)
        )
        paths = pe.plot_factors(made("sequential"))[0].lines[0].get_ydata()
        assert np.array_equal(paths, made("sequential").paths.iloc[0], equal_nan=True)

    def test_an_averaged_posterior_has_its_spike(self):
        ax, included = pe.plot_averaged(made("selection"), MARKUP), made("inclusion")["probability"].item()
        grid, density = ax.lines[0].get_data()
        assert np.trapezoid(density, grid) == pytest.approx(included, abs=0.01)
        assert ax.figure.axes[1].lines[0].get_xydata().tolist() == [[0, 1 - included]]

    def test_the_group_table(self):
        table = made("group")
        assert [bar.get_width() for bar in pe.plot_group(table).patches] == [
            *table["frequency"],
            *table["protected_exceedance"],
        ]
