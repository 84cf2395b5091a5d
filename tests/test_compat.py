"""Each name of a library that is not public still means what we take it to mean."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pymc.logprob.transforms import IntervalTransform, LogTransform
from pytensor.graph.traversal import ancestors

from pymc_evidence._core import compat
from pymc_evidence._core.compat import RV
from pymc_evidence._model.evaluation.rules import find_rule
from pymc_evidence._model.reading.distributions import is_a
from tests.helpers import LKJ_IS_RIGHT

PATH = np.eye(3, k=1) + np.eye(3, k=-1)
DECLARATIONS = {
    "CAR": lambda: pm.CAR("x", np.zeros(3), PATH, 0.5, 1),
    "Censored": lambda: pm.Censored("x", pm.Normal.dist(), 0, 1),
    "Custom": lambda: pm.CustomDist("x", logp=lambda v: -(v**2)),
    "CustomSymbolic": lambda: pm.CustomDist("x", 0.0, dist=lambda mu, size: pm.Normal.dist(mu, size=size)),
    "DiracDelta": lambda: pm.DiracDelta("x", 1.0),
    "Dirichlet": lambda: pm.Dirichlet("x", [1, 1]),
    "Flat": lambda: pm.Flat("x"),
    "HalfFlat": lambda: pm.HalfFlat("x"),
    "Hurdle": lambda: pm.HurdleGamma("x", 0.5, 1, 1),
    "ICAR": lambda: pm.ICAR("x", PATH),
    "LKJCholeskyCov": lambda: pm.LKJCholeskyCov("x", n=2, eta=1, sd_dist=pm.Exponential.dist(1)),
    "LKJCorr": lambda: pm.LKJCorr("x", n=2, eta=1),
    "Mixture": lambda: pm.NormalMixture("x", [0.5, 0.5], [0, 1], 1),
    "MvStudentT": lambda: pm.MvStudentT("x", nu=3, mu=np.zeros(2), scale=np.eye(2)),
    "RandomWalk": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=3),
    "PartialObserved": lambda: pm.MvNormal("x", np.zeros(2), np.eye(2), observed=[1, np.nan]),
    "Simulator": lambda: pm.Simulator("x", lambda rng, mu, size: rng.normal(mu, size=size), 0.0),
    "StickBreaking": lambda: pm.StickBreakingWeights("x", 1, 2),
    "StudentT": lambda: pm.StudentT("x", nu=3),
    "Truncated": lambda: pm.Truncated("x", pm.Cauchy.dist(0, 1), lower=0),
    "VonMises": lambda: pm.VonMises("x", 0, 1),
    "Wishart": lambda: pm.Wishart("x", 4, np.eye(2)),
    "ZeroSumNormal": lambda: pm.ZeroSumNormal("x", shape=3),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in vars(RV) if name[0] != "_" and name != "Minibatch"])
def test_class_belongs_to_its_distribution_alone(name):
    with pm.Model() as model:
        DECLARATIONS[name]()
    assert [other for other in DECLARATIONS if is_a(model.free_RVs[0], getattr(RV, other))] == [name]


def test_minibatches_are_recognised():
    batch = pm.Minibatch(np.arange(9.0), batch_size=3)
    with pm.Model():
        scaled = pm.Normal("y", observed=batch, total_size=9)
    for graph in (batch, scaled):
        assert any(isinstance(v.owner.op, RV.Minibatch) for v in ancestors([graph]) if v.owner)


@pytest.mark.filterwarnings("ignore")
def test_transforms():
    import pymc.dims as pmd

    with pm.Model() as model:
        named, plain = pmd.HalfNormal("named"), pm.Uniform("plain", 0, 2)
    assert compat.transform_class(model.rvs_to_transforms[named]) is LogTransform
    assert compat.transform_class(compat.default_transform(plain)) is IntervalTransform
    own, default, other = (
        model.rvs_to_transforms[plain],
        compat.default_transform(plain),
        transforms.Interval(0, 1),
    )
    assert compat.bounds_source(own) == compat.bounds_source(default) != compat.bounds_source(other)


def test_lkj_constant():
    # For two dimensions and eta = 1, the correlation is uniform on an interval of length 2.
    assert pt.as_tensor(compat.lkj_constant_in_logp(1.0, 2)).eval() == pytest.approx(
        (-1) ** LKJ_IS_RIGHT * np.log(2)
    )


def test_an_op_does_not_get_the_rule_of_its_namesake():
    assert find_rule(pytensor.sparse.math.Dot()) is None
    assert find_rule(pt.math.Dot()) is not None


def test_bambi():
    data = pd.DataFrame({"x": [1.0, 2, 6], "y": [0.3, 0.1, 0.9]})
    model = bmb.Model("y ~ x", data, priors={"x": bmb.Prior("Normal", mu=0, sigma=1)})
    model.build()
    assert compat.is_bambi(model)
    assert compat.is_model(compat.bambi_backend(model))
    assert compat.bambi_centring(model) == [("Intercept", ["x"], 3.0)]
    assert compat.bambi_scaled(model) == ["Intercept", "sigma"]


@pytest.mark.parametrize("family", ["gaussian", "t", "negativebinomial", "bernoulli", "gamma"])
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ c", "y ~ x + c + (x|g)", "y ~ 1 + (1|g)"])
def test_only_priors_that_change_with_the_data_are_named(family, formula):
    def priors(seed):
        rng = np.random.default_rng(seed)
        y = rng.integers(1, 9, 40) % (2 if family == "bernoulli" else 99)
        columns = {
            "y": y,
            "x": rng.normal(1, size=40),
            "c": rng.choice(["a", "b"], 40),
            "g": list("uvwx") * 10,
        }
        model = bmb.Model(formula, pd.DataFrame(columns), family=family)
        model.build()
        lines = [line.strip().split(" ~ ", 1) for line in str(model).splitlines() if " ~ " in line]
        return model, dict(lines)

    (model, first), (_, second) = priors(0), priors(2)
    assert set(compat.bambi_scaled(model)) == {name for name in first if first[name] != second[name]}


def test_bambi_terms_and_their_coding():
    data = pd.DataFrame({"x": [1.0, 2, 6, 3], "g": list("uvvu"), "h": list("ppqq"), "y": [0.3, 0.1, 0.9, 0]})
    model = bmb.Model(bmb.Formula("y ~ 0 + g + h + x", "sigma ~ 1"), data)
    model.set_alias({"mu": {"x": "slope"}})
    model.build()
    assert compat.bambi_reference_levels(model) == {"g": [], "h": ["p"], "slope": []}
    assert compat.bambi_recoded(model, ["h", "x"]) == ["h"]
    assert compat.bambi_recoded(model, ["g", "h"]) == []
    assert "slope" in compat.bambi_variables(model).values()
    assert sorted(compat.bambi_parameters(model)) == ["mu", "sigma"]
    rows, terms, smoothed = compat.bambi_design(model)
    assert (len(rows), list(terms), smoothed) == (4, ["g", "h", "slope"], set())
    assert compat.bambi_formulas(model) == ["y ~ 0 + g + h + x", "sigma ~ 1"]


def test_bambi_response_can_be_evaluated_at_other_values():
    model = bmb.Model("log(y) ~ 1", pd.DataFrame({"y": [1.0, 2, 6]}))
    model.build()
    columns, evaluate = compat.bambi_response(model)
    assert {name: list(values) for name, values in columns.items()} == {"y": [1, 2, 6]}
    np.testing.assert_allclose(evaluate("y", np.exp([1, 2, 3])), [1, 2, 3])


def test_inferred_shapes():
    stop = pt.iscalar("stop")
    (length,) = compat.inferred_shapes(pt.arange(2, stop).owner)
    assert length.eval({stop: 5}) == 3


def test_a_custom_logp_is_registered_by_class():
    op = pm.CustomDist.dist(logp=lambda value: -(value**2)).owner.op
    assert any(type(op) in dispatcher.registry for dispatcher in compat.DISPATCHERS)
