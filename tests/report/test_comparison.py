"""Bayes factors and the comparison table."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import pymc_evidence as pe
from tests.helpers import evidence, poisson_gamma


def result(value, mcse=0.01, **fields):
    return pe.Evidence(
        **({"log_evidence": value, "mcse": mcse, "reliable": True, "method": "bridge"} | fields)
    )


def test_factor_and_its_error():
    factor = pe.bayes_factor(result(-10, 0.03), result(-12, 0.04))
    assert (factor.log_bf, factor.bf, factor.mcse) == pytest.approx((2, np.exp(2), 0.05))


def test_huge_factor_does_not_overflow():
    factor = pe.bayes_factor(result(0), result(-5000))
    assert (factor.log_bf, factor.bf) == (5000, np.inf)
    assert "2.968e+2171" in str(factor)
    assert "3.370e-2172" in str(pe.bayes_factor(result(-5000), result(0)))


@pytest.mark.parametrize(
    ("log_bf", "mcse", "phrase", "is_open"),
    [
        (
            0.5,
            0.01,
            "favour A. On the Kass-Raftery scale the evidence is not worth more than a bare mention",
            False,
        ),
        (-2, 0.01, "favour B. On the Kass-Raftery scale the evidence is positive", False),
        (4, 0.01, "is strong", False),
        (6, 0.01, "is very strong", False),
        (2.9, 0.1, 'from "positive" to "strong"', True),
        (0.1, 0.1, "leaves open which model", True),
    ],
)
def test_printed_verdict(log_bf, mcse, phrase, is_open):
    text = str(pe.bayes_factor(result(log_bf, mcse), result(0, 0), names=("A", "B")))
    assert phrase in text
    assert ("open" in text) == is_open


def test_unreliability_is_carried_along():
    doubtful = result(0, reliable=False, warnings=("Chain 2 is stuck.",))
    with pytest.warns(pe.UnreliableEvidenceWarning, match="model 1: Chain 2 is stuck"):
        assert not pe.bayes_factor(result(1), doubtful).reliable
    with pytest.warns(pe.UnreliableEvidenceWarning, match=r"'b'"):
        assert pe.compare({"a": result(1), "b": doubtful})["warning"].tolist() == [False, True]


def test_table():
    table = pe.compare({"a": result(-3, 0.03), "b": result(-1, 0.04)}, {"b": 1, "a": 3})
    assert list(table.index) == ["b", "a"]
    share = special.expit(2 - np.log(3))
    error = share * (1 - share) * 0.05
    expected = [[0, -1, 0.04, 0, 0, share, error, 0, 1], [1, -3, 0.03, -2, 0.05, 1 - share, error, 0, 1]]
    np.testing.assert_allclose(table.to_numpy(float), expected)
    assert (
        " ".join(table.columns)
        == "rank log_evidence mcse log_bf log_bf_mcse probability probability_mcse warning reliable"
    )


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(-1e5, 1e5), min_size=1, max_size=8))
def test_probabilities_are_ordered_and_sum_to_one(values):
    table = pe.compare({i: result(value) for i, value in enumerate(values)})
    assert table["probability"].sum() == pytest.approx(1)
    assert table["probability"].is_monotonic_decreasing
    assert (table["log_bf"] <= 1e-9).all()


def test_pairs_are_computed():
    cases = {shape: poisson_gamma(shape=shape) for shape in (1.0, 3.0)}
    table = pe.compare({name: case[:2] for name, case in cases.items()}, random_seed=0, progressbar=False)
    for name, case in cases.items():
        assert abs(table.loc[name, "log_evidence"] - case[2]) < 4 * table.loc[name, "mcse"]


def observing(**data):
    with pm.Model() as model:
        for name, values in data.items():
            pm.Normal(name, observed=values)
    return evidence(model)


def test_data_fingerprint():
    y = np.array([0.1, 2.0, 3.0, 7.0])
    same = {
        "y": observing(y=y),
        "renamed": observing(z=y[::-1].astype("float32")),
        "split": observing(a=y[:1], b=y[1:]),
    }
    assert len(pe.compare(same)) == 3
    with pm.Model() as counts:
        pm.Poisson("k", 2, observed=[0, 3])
    with pytest.warns(pe.MeasureWarning, match="model 0 gives 2 of the 2 observed values a probability"):
        assert not pe.bayes_factor(evidence(counts), observing(y=[3.0, -0.0])).reliable
    for other, how in (
        (observing(y=y[1:]), "4 against 3 observed values"),
        (observing(y=np.log(y)), "other values"),
    ):
        with pytest.raises(ValueError, match=f"different data \\({how}"):
            pe.bayes_factor(same["y"], other)
        with pytest.raises(ValueError, match="'a' and 'b' were fitted to different data"):
            pe.compare({"a": same["y"], "b": other})
        unchecked = pe.bayes_factor(same["y"], other, check_data=False)
        assert unchecked.reliable and how in unchecked.notes[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([result(0)],), "must be a dict"),
        (({},), "is empty"),
        (({"a": 3.0},), "The entry 'a' must be the result"),
        (({"a": result(0)}, [0.5, 0.5]), "must be 1 non-negative numbers"),
        (({"a": result(0)}, {"b": 1}), "must name exactly"),
    ],
)
def test_bad_comparisons(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pe.compare(*arguments)


def test_names_stay_text_in_html():
    html = pe.bayes_factor(result(1), result(0), names=("<b>x</b>", "y"))._repr_html_()
    assert "<b>" not in html
    assert "&lt;b&gt;x" in html


def test_notes_reach_the_comparison():
    with pm.Model() as model:
        pm.Potential("<fit>", pm.logp(pm.Normal.dist(), 0.5))
    blind, plain = evidence(model), observing(y=[0.5])
    for text in str(pe.bayes_factor(blind, plain)), str(table := pe.compare({"a": blind, "b": plain})):
        assert "'<fit>' count as likelihood" in " ".join(text.split())
        assert "could not be checked" in " ".join(text.split())
    assert "&lt;fit&gt;" in table._repr_html_()
