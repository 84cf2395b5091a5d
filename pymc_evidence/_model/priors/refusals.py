"""Models that have no marginal likelihood, or none that could be computed from their logp."""

from collections.abc import Sequence

import pymc as pm
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.traversal import ancestors

from pymc_evidence._core.compat import RV, transform_class
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import GraphVariable
from pymc_evidence._model.priors import catalogue
from pymc_evidence._model.reading.distributions import components, flattens, is_a, kind_label
from pymc_evidence._model.reading.formulas import default_formula
from pymc_evidence._model.reading.space import Space


def refuse_random_logp(model: pm.Model) -> None:
    """Refuse models whose log density changes from one evaluation to the next."""
    for variable in [*model.observed_RVs, *model.free_RVs, *model.potentials]:
        roots = [variable, *([model.rvs_to_values[variable]] if variable in model.observed_RVs else [])]
        others = [v for v in model.basic_RVs if v is not variable]
        nodes = [v.owner for v in ancestors(roots, blockers=others) if v.owner and v not in others]
        if any(isinstance(node.op, RV.Minibatch) for node in nodes):
            raise ValueError(
                f"{variable.name!r} uses Minibatch data or `total_size`, so the logp is only an estimate of "
                "the true one. Build the model on the full data and sample that."
            )
        if any(kind.__name__ == "BARTRV" for node in nodes for kind in type(node.op).__mro__):
            raise ValueError(
                f"{variable.name!r} is a BART variable, whose logp leaves out the prior of its trees, so "
                "there is no marginal likelihood to compute from it. Use a Gaussian process or splines, or "
                "compare by `az.loo`."
            )
        if any(isinstance(node.op, RV.Simulator) for node in nodes):
            raise ValueError(
                f"{variable.name!r} is a Simulator, which has no likelihood to integrate. Write its "
                "likelihood as a distribution, or use the approximate marginal likelihood that "
                "`pm.sample_smc` reports."
            )


def improper_variables(model: pm.Model, allowed: Sequence[str]) -> list[GraphVariable]:
    """Return the variables with improper priors, all of which have to be `allowed` or `default_model`'s."""
    named = model.basic_RVs
    found = [
        rv
        for rv in model.free_RVs
        if any(is_a(part, catalogue.IMPROPER) for part in [rv, *components(rv, named)])
    ]
    names = [rv.name for rv in found]
    if unknown := [name for name in allowed if name not in names]:
        actual = f" The improper priors are on {quoted(names)}." if names else ""
        raise ValueError(
            f"`allow_improper` names {quoted(unknown)}, but the model has no improper prior of that name. "
            f"Remove it from `allow_improper`.{actual}"
        )
    by_default = formula.improper if (formula := default_formula(model)) else {}
    if refused := [name for name in names if name not in allowed and name not in by_default]:
        raise ValueError(
            f"The prior of {quoted(refused)} is improper (Flat or HalfFlat), so the marginal likelihood "
            "is defined only up to an arbitrary constant. Give it a proper prior. If it is a nuisance "
            f"parameter that all the compared models share, pass allow_improper={names}."
        )
    return found


def refuse_unknown_measures(space: Space) -> None:
    """Refuse variables whose logp is not a density over the space that would be integrated."""
    model = space.model
    for rv in model.basic_RVs:
        if wrapped := [p for p in components(rv, model.basic_RVs) if is_a(p, catalogue.WRONG_CONSTANT)]:
            raise ValueError(
                f"{rv.name!r} is built from {kind_label(wrapped[0])}, whose normalising "
                "constant cannot be corrected inside another distribution. Use it as a variable of its own."
            )
        parts = [rv, *components(rv, model.basic_RVs)]
        if rv in model.observed_RVs and any(is_a(part, catalogue.IMPROPER) for part in parts):
            raise ValueError(
                f"The observed variable {rv.name!r} is Flat or is built from one, which is no likelihood: "
                "the marginal likelihood would change with the data's units. Give it a proper "
                "distribution. For a series, give a proper `init_dist`, or regress the later values on the "
                "first ones."
            )
        if rv in model.observed_RVs and model.rvs_to_transforms[rv] is not None:
            raise ValueError(f"The observed variable {rv.name!r} has a transform. Remove its `transform=`.")
    for v in space.variables:
        parts = [v.rv, *components(v.rv, model.basic_RVs)]
        if not v.discrete and any(
            is_a(part, catalogue.ATOMS) or flattens(part, model.basic_RVs) for part in parts
        ):
            raise ValueError(
                f"{v.name!r} is continuous but puts mass on single points (Censored, Hurdle, DiracDelta, or "
                "clipped or rounded draws), which PyMC's samplers cannot visit. Write it as a Deterministic "
                "of ordinary variables."
            )
        if (
            not v.discrete
            and v.transform is None
            and any(is_a(part, catalogue.CONSTRAINED) for part in parts)
        ):
            raise ValueError(
                f"{v.name!r} lives on a constrained surface but has no transform, so it cannot be sampled or "
                "integrated. Keep its default transform, or use LKJCholeskyCov in place of PyMC 5's Wishart."
            )
        if any(transform_class(t) is CircularTransform for t in v.transforms[:-1]):
            raise ValueError(
                f"{v.name!r} has a transform on top of the circular one, which leaves a density of infinite "
                "mass. Remove the extra transform."
            )
