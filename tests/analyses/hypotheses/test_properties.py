"""What must hold of any statement about any model, tried on random ones."""

from itertools import count

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import pymc_evidence as pe
from tests.helpers import assert_right
from tests.reference.random_statements import EXACT_ERROR, random_case, with_bystander

pytestmark = pytest.mark.filterwarnings("ignore::pymc_evidence.IncompleteDrawsWarning")
SEEDED = settings(max_examples=4, deadline=None, derandomize=True, database=None)
SEEDS = st.integers(0, 10**6)
QUIET = {"random_seed": 0, "progressbar": False}


def factor(case, wording=0):
    return pe.hypothesis(case.model, case.idata, case.wordings[wording], **case.options, **QUIET)


@pytest.mark.long
@SEEDED
@given(SEEDS)
def test_without_data_the_factor_is_one(seed):
    assert_right(factor(random_case(seed, with_data=False)), 0.0)


@pytest.mark.long
@SEEDED
@given(SEEDS)
def test_neither_the_wording_nor_a_bystander_changes_the_factor(seed):
    case = random_case(seed)
    assert_right(factor(case), case.log_factor(), exact_error=EXACT_ERROR)
    crowded = with_bystander(case, np.random.default_rng(seed))
    assert_right(factor(crowded, wording=1), case.log_factor(), exact_error=EXACT_ERROR)


@SEEDED
@given(SEEDS)
def test_hypothesis_and_complement_average_to_one(seed):
    case = next(case for case in map(random_case, count(seed)) if not case.is_equality)
    statements = {"holds": case.wordings[0], "fails": "complement", "whole": "unrestricted"}
    table = pe.compare_hypotheses(case.model, case.idata, statements, **QUIET).loc[list(statements)]
    weights = np.exp(case.log_prior), -np.expm1(case.log_prior)
    average = special.logsumexp(table["log_evidence"].iloc[:2], b=weights)
    assert not table["warning"].any()
    assert abs(average - table["log_evidence"].iloc[2]) < 4 * np.linalg.norm(table["mcse"])


@pytest.mark.long
def test_a_maximum_far_below_the_prior_is_reached():
    case = random_case(1287)
    assert case.wordings[0] == "larger = 0.2"
    assert_right(factor(case, wording=1), case.log_factor(), exact_error=EXACT_ERROR)
