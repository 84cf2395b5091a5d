"""The families of a response: how each is read, its links, and the unit in which its effects are measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_evidence._core.arguments import one_of
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.types import GraphVariable
from pymc_evidence.models.default.predictors import FormulaPart, finite_numbers
from pymc_evidence.models.inputs import read_binary
from pymc_evidence.models.link import probit_response

# The first link of each family is its default.
LINKS = {
    "gaussian": ["identity"],
    "bernoulli": ["logit", "probit"],
    "binomial": ["logit", "probit"],
    "poisson": ["log"],
    "negativebinomial": ["log"],
}
# What takes the place of sigma. For a binary response it is the standard deviation of the latent one.
UNITS = {"logit": np.pi / np.sqrt(3), "probit": 1.0, "log": 1.0}
# The intercept's standard deviation: a probability that is (nearly) uniform, and counts up to some 20,000.
INTERCEPT_SDS = UNITS | {"log": 5.0}


@dataclass(frozen=True)
class Response:
    """The observed values under their name, and any numbers of trials."""

    name: str
    values: Array
    trials: Array | None = None
    notes: tuple[str, ...] = ()


def read_link(family: str, link: str | None) -> str:
    """Check the arguments `family` and `link`."""
    links = LINKS[one_of("family", family, LINKS)]
    return links[0] if link is None else one_of("link", link, links)


def read_response(expression: FormulaPart, data: pd.DataFrame, family: str) -> Response:
    """Evaluate the left side of the formula."""
    name, raw = expression.name, expression(data)
    if hasattr(raw, "trials") != (family == "binomial"):
        raise ValueError(
            'family="binomial" goes with a response that is written p(successes, trials), and no other does. '
            'For one outcome in each row, use family="bernoulli".'
        )
    if family == "binomial":
        return Response(
            str(expression.part.call.args[0]), _counts(name, raw.successes), _counts(name, raw.trials)
        )
    if np.shape(raw) != (len(data),):
        raise ValueError(f"The response {name!r} must be one value for each row of `data`.")
    event = getattr(expression.part, "reference", None)
    if family == "bernoulli":
        return Response(
            name, read_binary(raw, event, repr(name), f'as {name}["label"] in the formula, with the quotes')
        )
    if event is not None or (len(set(raw)) == 2 and np.asarray(raw).dtype.kind not in "biuf"):
        raise ValueError(f'The response {name!r} is binary. Pass family="bernoulli".')
    if family != "gaussian":
        return Response(name, _counts(name, raw))
    values = finite_numbers(name, raw)
    if not np.ptp(values):
        raise ValueError(f"The response {name!r} is constant, so there is nothing to explain.")
    note = f'{name!r} has only two values, and is modelled as Gaussian. Consider family="bernoulli".'
    return Response(name, values, notes=(note,) * (len(np.unique(values)) == 2))


def _counts(name: str, raw: Any) -> Array:
    values = finite_numbers(name, raw)
    if len(wrong := values[(values < 0) | (values != values.round())]):
        raise ValueError(
            f"The response {name!r} must hold counts, but has {wrong[0]:g}. For a rate, give the count, and "
            "add offset(log(exposure)) to the formula."
        )
    return values.astype(int)


def declare_response(
    name: str, family: str, link: str, eta: GraphVariable, extra: Any, **observed: Any
) -> None:
    """Declare the likelihood.

    `extra` is sigma, the trials or the dispersion, for the families that have one.
    """
    if family == "gaussian":
        pm.Normal(name, eta, extra, **observed)
    elif family == "poisson":
        pm.Poisson(name, pm.math.exp(eta), **observed)
    elif family == "negativebinomial":
        pm.NegativeBinomial(name, mu=pm.math.exp(eta), alpha=extra**-2, **observed)
    elif family == "binomial":
        chance = {"logit_p": eta} if link == "logit" else {"p": pm.math.invprobit(eta)}
        pm.Binomial(name, n=extra, **chance, **observed)
    elif link == "logit":
        pm.Bernoulli(name, logit_p=eta, **observed)
    else:
        probit_response(name, eta, **observed)
