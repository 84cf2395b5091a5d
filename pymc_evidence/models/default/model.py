"""From a formula and a data frame to a PyMC model with default priors."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymc_evidence._core.arguments import one_of
from pymc_evidence.models.default import checks
from pymc_evidence.models.default.declaration import Declaration
from pymc_evidence.models.default.families import read_link, read_response
from pymc_evidence.models.default.scales import Scales
from pymc_evidence.models.default.terms import parse_formula


def default_model(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    link: str | None = None,
    prior: str = "jzs",
    scale: float | Mapping[str, float] | None = None,
) -> pm.Model:
    """Declare a regression, an ANOVA or a mixed model with priors that suit Bayes factors.

    The results do not depend on the units of any column, or on the order or the names of levels.

    Parameters
    ----------
    formula : str
        As in Bambi, such as ``"y ~ a * b + x + (a|subject)"``. Text, booleans and categoricals are factors,
        and numbers are covariates unless they are written ``C(dose)``. A binomial response is
        ``p(successes, trials)``, and an exposure ``offset(log(time))``.
    data : pandas.DataFrame or polars.DataFrame
        One row for each observation, with no missing values in the formula's columns.
    family : {"gaussian", "bernoulli", "binomial", "poisson", "negativebinomial"}, default "gaussian"
        The distribution of the response.
    link : str, optional
        For a Bernoulli or binomial response, "logit" (the default) or "probit". Counts have the log link.
    prior : {"jzs", "g"}, default "jzs"
        The prior of Rouder and others (2012), as in R's BayesFactor; or Zellner's g-prior with g = n.
    scale : float or dict, optional
        The widths r of the priors of the standardised effects. The default is
        ``{"factors": 0.5, "covariates": 0.354, "groups": 1}``. A dict may also name a single factor,
        interaction of factors or group-specific term. A number sets the first two.

    Returns
    -------
    pymc.Model
        Each term is a Deterministic of its name: effects that sum to zero, or a slope. The data are
        `pymc.Data` along the dimension ``observation``.

    Raises
    ------
    ValueError
        If a column has missing values, is constant, or is a covariate that is collinear with others.
    """
    link, prior = read_link(family, link), one_of("prior", prior, ["jzs", "g"])
    caller: Any = inspect.currentframe()
    parsed = parse_formula(formula, data, ChainMap(caller.f_back.f_locals, caller.f_back.f_globals))
    if not parsed.has_intercept:
        checks.require_no_factors(parsed)
    response = read_response(parsed.response, parsed.data, family)
    if family == "gaussian":
        checks.require_residuals(parsed, response.values)
    return Declaration(parsed, response, family, link, prior, Scales.read(scale, parsed, prior)).model
