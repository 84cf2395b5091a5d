"""What a release promised still holds: its names, arguments, result fields and pickles.

`released/` has the record of each release, which is never rewritten.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_evidence as pe
from pymc_evidence._core.compat import get_group
from tests.helpers import PYMC_6, assert_right, evidence
from tests.released.record import arguments

FOLDER = Path(__file__).parent / "released"
INTERFACE = [
    pytest.param(name, promised, id=f"{path.stem}-{name}")
    for path in sorted(FOLDER.glob("*.json"))
    for name, promised in json.loads(path.read_text()).items()
]

# Since 0.2.0, the pickled results are of y ~ N(b, 1) with b ~ N(0, 1).
Y = np.array([0.9, 0.2, 1.4])
WITH_B, WITHOUT_B = stats.multivariate_normal.logpdf(Y, cov=np.eye(3) + 1), stats.norm.logpdf(Y).sum()


@pytest.mark.parametrize(("name", "promised"), INTERFACE)
def test_interface(name, promised):
    owner, _, member = name.partition(".")
    assert owner in pe.__all__
    item = getattr(getattr(pe, owner), member) if member else getattr(pe, owner)
    assert set(promised.get("bases", [])) <= {base.__name__ for base in getattr(item, "__mro__", [])}
    assert set(promised.get("members", [])) <= {*dir(item), *getattr(item, "__dataclass_fields__", [])}
    if "arguments" in promised:
        old, new = promised["arguments"], arguments(item)
        by_place = [argument[0] for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert [argument[0] for argument in new[: len(by_place)]] == by_place
        # An argument may gain a default, and new ones need one.
        required = [argument for argument in new if argument[2] is None]
        assert all(argument in old or argument[1] == "VAR_KEYWORD" for argument in required)
        assert all(a in new if a[2] else a[:2] in [b[:2] for b in new] for a in old)


def test_results_pickled_by_the_first_release():
    found = pickle.loads((FOLDER / "0.1.0.pickle").read_bytes())
    result, factor = found["evidence"], found["factor"]
    assert result.log_evidence == pytest.approx(-1.205, abs=0.01)
    assert list(result.corrections) == ["the prior of p"]
    assert "Correction" in str(result)
    assert factor.bf == 1
    assert "favour neither" in str(factor)
    assert pe.bayes_factor(result, result) == factor
    assert isinstance(found["warning"], pe.OverlapWarning)


class TestResultsPickledByTheSecondRelease:
    """The stacks hold draws in different classes, so each has its file."""

    @pytest.fixture
    def found(self):
        return pickle.loads((FOLDER / f"0.2.0_pymc{6 if PYMC_6 else 5}.pickle").read_bytes())

    def test_evidence_with_draws(self, found):
        result = found["evidence"]
        assert_right(result, WITH_B)
        b = get_group(result.draws, "posterior")["b"]
        assert b.size == result.diagnostics["own_draws"]
        assert b.mean().item() == pytest.approx(Y.sum() / 4, abs=0.05)
        assert "draws of the fallback sampler" in str(result)
        assert pe.plot_evidence(result)[0].has_data()

    def test_factor_of_a_hypothesis(self, found):
        factor = found["hypothesis"]
        assert_right(factor, WITHOUT_B - WITH_B)
        assert "b = 0 against the unrestricted model" in str(factor)
        assert pe.plot_hypothesis(factor).has_data()

    def test_family(self, found):
        family = found["family"]
        assert_right(family.evidence["b"], WITH_B)
        assert list(family.table.index) == ["b", "(none)"]
        for table in family.inclusion, family.matched_inclusion:
            assert table.loc["b", "log_bf"] == pytest.approx(WITH_B - WITHOUT_B, abs=1e-3)
        assert get_group(family.sample_posterior(200, random_seed=0), "posterior")["b"].size == 200
        assert "2 models." in str(family)


class TestResultsPickledByTheThirdRelease:
    @pytest.fixture
    def found(self):
        return pickle.loads((FOLDER / "0.3.0.pickle").read_bytes())

    def test_evidence_of_a_plain_function(self, found):
        assert_right(found["density"], WITH_B)
        assert "taken on trust" in str(found["density"])

    def test_factor_of_a_hypothesis(self, found):
        assert_right(found["hypothesis"], WITHOUT_B - WITH_B)
        assert pe.plot_hypothesis(found["hypothesis"]).has_data()

    def test_selected_terms(self, found):
        family, draws = found["selection"], 2000
        assert_right(family.evidence["b"], WITH_B)
        row = family.inclusion.loc["b"]
        assert row["log_bf"] == pytest.approx(WITH_B - WITHOUT_B, abs=4 * row["log_bf_mcse"])
        b = get_group(family.sample_posterior(draws, random_seed=0), "posterior")["b"]
        assert (b != 0).mean().item() == pytest.approx(row["probability"], abs=4 * 0.5 / np.sqrt(draws))

    def test_design(self, found):
        design = found["design"]
        assert design.runs["source"].value_counts().to_dict() == {"first": 100, "second": 100}
        assert "The check passes" in str(design)
        assert pe.plot_design(design).flat[0].has_data()


class TestResultsPickledByTheFourthRelease:
    """There is one of each kind in `tests/reference/results.py`."""

    @pytest.fixture
    def found(self):
        return pickle.loads((FOLDER / f"0.4.0_pymc{6 if PYMC_6 else 5}.pickle").read_bytes())

    def test_each_prints_and_reports(self, found):
        assert len(found) == 17
        assert all(
            repr(result) and getattr(result, "report", repr(result).strip)() for result in found.values()
        )

    def test_values(self, found):
        assert_right(found["evidence"], WITH_B)
        assert_right(found["factor"], WITH_B - WITHOUT_B)
        assert_right(found["robustness"].factor, WITH_B - WITHOUT_B)
        for kind in "selection", "family":
            mean = found[kind].summary(conditional=True).loc["b", "mean"]
            assert mean == pytest.approx(Y.sum() / 4, abs=4 * 0.5 / np.sqrt(500))
        assert found["group"].subjects.shape == (2, 2)


@pytest.mark.parametrize(
    "name", ["report.family.ModelFamily", "report.summary.Summary", "workflows.likelihood.MaximumLikelihood"]
)
def test_results_that_hold_tables_are_where_pickles_look_for_them(name):
    module, _, cls = name.rpartition(".")
    assert pickle.loads(f"cpymc_evidence.{module}\n{cls}\n.".encode()).__name__ == cls


class TestStoredResultsBesideNewOnes:
    """The third release's `selection` holds evidences of y, and its `density` one whose data are unknown."""

    @pytest.fixture
    def found(self):
        return pickle.loads((FOLDER / "0.3.0.pickle").read_bytes())

    @staticmethod
    def new(observe):
        with pm.Model() as model:
            observe()
        return evidence(model)

    def test_same_data(self, found):
        factor = pe.bayes_factor(
            found["selection"].evidence["b"], self.new(lambda: pm.Normal("z", observed=Y[::-1]))
        )
        assert_right(factor, WITH_B - WITHOUT_B)

    def test_other_data(self, found):
        with pytest.raises(ValueError, match="3 against 2 observed values"):
            pe.bayes_factor(
                found["selection"].evidence["b"], self.new(lambda: pm.Normal("y", observed=Y[1:]))
            )

    def test_transformed_response(self, found):
        logged = self.new(lambda: pm.Normal("y", observed=pm.math.log(pm.Data("raw", Y))))
        factor = pe.bayes_factor(found["selection"].evidence["b"], logged)
        assert_right(factor, WITH_B - stats.lognorm.logpdf(Y, 1).sum())

    def test_unknown_data(self, found):
        factor = pe.bayes_factor(found["density"], self.new(lambda: pm.Normal("y", observed=Y)))
        assert_right(factor, WITH_B - WITHOUT_B)
        assert "could not be checked" in factor.notes[-1]
