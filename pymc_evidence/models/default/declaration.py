"""Declare a model with default priors in PyMC.

The linear predictor is eta = intercept + offset + s * sum of X_t theta_t, over terms t with designs X_t. The
unit s is sigma for a Gaussian response, and a constant for the others. Under the JZS prior the standardised
effects are

    theta_t | g ~ N(0, g I)               for a factor, an interaction of factors, or a group-specific term
    theta   | g ~ N(0, g (X'X / n)^-1)    for all the terms with a covariate together

each with its own g ~ InverseGamma(nu / 2, nu r^2 / 2), and nu = 1. A factor's g is integrated out, which
leaves a multivariate t. The intercept and log sigma are flat.

Other families have no noise that would measure the effects, and must be able to simulate data. So their
intercept is normal, nu = 7, and a group-specific term has a half-normal standard deviation.

Under the g-prior all the common terms together have theta ~ N(0, n (X'X)^-1).

References
----------
Zellner (1986). On assessing prior distributions and Bayesian regression analysis with g-prior distributions.
Bayesian Inference and Decision Techniques, North-Holland. Gelman (2006). Prior distributions for variance
parameters in hierarchical models. Bayesian Analysis 1. Rouder, Morey, Speckman and Province (2012). Default
Bayes factors for ANOVA designs. Journal of Mathematical Psychology 56. Rouder and Morey (2012). Default Bayes
factors for model selection in regression. Multivariate Behavioral Research 47. Ghosh, Li and Mitra (2018). On
the use of Cauchy prior distributions for Bayesian logistic regression. Bayesian Analysis 13.
"""

from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.types import GraphVariable
from pymc_evidence._model.reading.formulas import CommonTerms, DefaultFormula
from pymc_evidence.models.default import checks
from pymc_evidence.models.default.families import INTERCEPT_SDS, UNITS, Response, declare_response
from pymc_evidence.models.default.predictors import Covariate, Predictor
from pymc_evidence.models.default.scales import Scales
from pymc_evidence.models.default.terms import Grouping, ParsedFormula, Term, variable_name

_ROWS = "observation"
_CAUCHY, _LIGHTER_TAILS = 1, 7  # degrees of freedom
_DISPERSION_SD = 1.0  # of the coefficient of variation of a negative binomial's rate


class Declaration:
    """Declares one model, which is then its `model`."""

    def __init__(
        self, formula: ParsedFormula, response: Response, family: str, link: str, prior: str, scales: Scales
    ) -> None:
        self._formula, self._response, self._link, self._prior, self._scales = (
            formula,
            response,
            link,
            prior,
            scales,
        )
        self._is_gaussian = family == "gaussian"
        self._nu = _CAUCHY if self._is_gaussian else _LIGHTER_TAILS
        self._entries: dict[str, tuple[str, Array]] = {}
        self._coefficients: dict[str, GraphVariable] = {}
        self._improper: dict[str, str] = {}
        self._priors: dict[str, str] = {}
        self._widths: dict[str, tuple[str, int]] = {}
        self._first_data: dict[str, Array] = {}
        self._values_of, self._codes_of = cache(self._predictor_data), cache(self._grouping_data)

        joint = [term for term in formula.common if prior == "g" or term.has_covariate]
        checks.require_full_rank(joint, formula)
        common = [
            term.centred() if term in joint and formula.has_intercept else term for term in formula.common
        ]
        with pm.Model(model=None) as self.model:
            self.model.add_coord(_ROWS, length=len(response.values))
            observed = self._data(f"{response.name}_data", response.values)
            intercept, self._sigma = self._intercept_and_sigma()
            joint_names = [term.name for term in joint]
            eta = (
                intercept
                + self._common_part(common, joint_names)
                + sum(map(self._group_part, formula.by_group))
            )
            if formula.offset is not None:
                eta += self._data("offset_data", formula.offset)
            extra = self._sigma if self._is_gaussian else self._extra(family)
            eta = eta if eta.ndim else pt.full(observed.shape, eta)
            declare_response(
                self._new(response.name),
                family,
                link,
                eta,
                extra,
                observed=observed,
                shape=eta.shape,
                dims=_ROWS,
            )
        DefaultFormula(
            common=CommonTerms(formula.data, {term.variable: term for term in common}, set()),
            entries=self._entries,
            coefficients=self._coefficients,
            improper=self._improper,
            data=self._first_data,
            in_priors=frozenset(self._in_priors(joint)),
            trials="trials_data" if response.trials is not None else None,
            row_labels=formula.row_labels,
            widths=self._widths,
            priors=self._priors,
            methods=("g_prior" if prior == "g" else "jzs" if self._is_gaussian else "jzs_on_link",),
            notes=(
                *response.notes,
                *checks.offset_notes(formula, link),
                *checks.design_notes(formula),
                self._prior_note(),
            ),
        ).attach(self.model)

    def _new(self, text: str) -> str:
        """Return a name for a variable, which no other may have."""
        if (name := variable_name(text)) in self.model.named_vars or name in (_ROWS, "chain", "draw"):
            raise ValueError(
                f"The model needs the name {name!r} for a variable or a dimension of its own. Rename that "
                "column."
            )
        return name

    def _dim(self, name: str, labels: Any) -> str:
        self.model.add_coord(dim := variable_name(name), labels)
        return dim

    def _data(self, name: str, values: Array) -> GraphVariable:
        columns = [self._dim(f"{name}_column", range(values.shape[1]))] if values.ndim == 2 else []
        container = pm.Data(self._new(name), values, dims=(_ROWS, *columns))
        self._first_data[container.name] = container.get_value()
        return container

    def _in_priors(self, joint: list[Term]) -> list[str]:
        """Name the data that were centred, scaled or put into X'X."""
        slopes = [
            one for term in self._formula.by_group for one in term.components if isinstance(one, Covariate)
        ]
        predictors = [*(one for term in joint for one in term.components), *slopes]
        return [self._values_of(one).name for one in predictors] + ["offset_data"] * (not self._is_gaussian)

    def _predictor_data(self, predictor: Predictor) -> GraphVariable:
        return self._data(f"{predictor.name}_data", predictor.values)

    def _grouping_data(self, grouping: Grouping) -> GraphVariable:
        return self._data(f"{grouping.name}_group", grouping.codes)

    def _design(self, term: Term) -> GraphVariable:
        return term.design(self._values_of, pt.as_tensor)

    def _intercept_and_sigma(self) -> tuple[GraphVariable, Any]:
        """Declare the intercept, and the unit of the effects."""
        formula, values = self._formula, self._response.values
        offset = 0.0 if formula.offset is None else formula.offset.mean()
        if not self._is_gaussian:
            # At the mean offset, so that the prior does not depend on the units of an exposure.
            sd = INTERCEPT_SDS[self._link]
            intercept = (
                pm.Normal(self._new("Intercept"), -offset, sd) if formula.has_intercept else pt.zeros(())
            )
            return intercept, UNITS[self._link]
        # Samplers start near zero, so the flat variables are in units of the response's spread. It is
        # rounded, since compared models must have exactly the same.
        centre = values.mean() * formula.has_intercept
        spread = float(f"{np.sqrt(np.mean((values - centre) ** 2)):.3g}")
        intercept = pt.zeros(())
        if formula.has_intercept:
            standardised = self._flat("Intercept_standardised", f"Flat in units of {spread:g}")
            intercept = pm.Deterministic(
                self._new("Intercept"), spread * (np.round((centre - offset) / spread, 1) + standardised)
            )
        log_sigma = self._flat("log_sigma_standardised", "Flat")
        return intercept, pm.Deterministic(self._new("sigma"), spread * pt.exp(log_sigma))

    def _flat(self, name: str, kind: str) -> GraphVariable:
        self._improper[name], self._priors[name] = kind, f"{name.removesuffix('_standardised')} ~ Flat"
        return pm.Flat(self._new(name))

    def _extra(self, family: str) -> Any:
        if family == "negativebinomial":
            return pm.HalfNormal(self._new("dispersion"), _DISPERSION_SD)
        return None if self._response.trials is None else self._data("trials_data", self._response.trials)

    def _describe(self, variable: str, terms: list[Term]) -> None:
        """Record what a report says of the prior of some terms' effects."""
        if self._prior == "g" and not terms[0].grouping:
            prior = "g-prior(g=n)"
        else:
            kind = "JZS" if self._is_gaussian else f"StudentT{self._nu}"
            unit = "" if self._is_gaussian else f", unit={self._sigma:.3g}"
            prior = f"{kind}(r={self._scales.of(terms[0]):.3g}{unit})"
        self._priors[variable] = f"{_names(terms)} ~ {prior}"
        self._widths[variable] = _names(terms), 1

    def _g(self, name: str, terms: list[Term]) -> GraphVariable:
        r = self._scales.of(terms[0])
        self._priors[variable_name(name)], self._widths[variable_name(name)] = "", (_names(terms), 2)
        return pm.InverseGamma(self._new(name), self._nu / 2, self._nu * r**2 / 2)

    def _common_part(self, terms: list[Term], joint_names: list[str]) -> GraphVariable:
        """Declare the effects of the common terms, and return their part of the linear predictor."""
        if not terms:
            return 0.0
        joint, single = (
            [term for term in terms if (term.name in joint_names) == wanted] for wanted in (True, False)
        )
        blocks = [*map(self._factor_effects, single), *([self._joint_effects(joint)] if joint else [])]
        design = pt.concatenate([self._design(term) for term in (*single, *joint)], axis=1)
        unit = self._sigma if self._is_gaussian or self._prior == "jzs" else 1.0
        for term in terms:
            variable, places = self._entries[term.name]
            self._coefficients[term.variable] = unit * self.model[variable][places[0] : places[-1] + 1]
            self._report(term, self._coefficients[term.variable])
        return pt.dot(design, unit * pt.concatenate(blocks))

    def _factor_effects(self, term: Term) -> GraphVariable:
        name, dim = (
            self._new(f"{term.name}_standardised"),
            self._dim(f"{term.name}_contrast", range(term.width)),
        )
        self._entries[term.name] = name, np.arange(term.width)
        self._describe(name, [term])
        scale = self._scales.of(term) ** 2 * np.eye(term.width)
        return pm.MvStudentT(name, nu=self._nu, mu=np.zeros(term.width), scale=scale, dims=dim)

    def _joint_effects(self, terms: list[Term]) -> GraphVariable:
        """Declare one vector, so that a submodel's prior, given zeros, has the X'X of its own columns."""
        name, labels = self._new("coefficients_standardised"), list[str]()
        for term in terms:
            self._entries[term.name] = name, len(labels) + np.arange(term.width)
            labels += [term.name] if term.width == 1 else [f"{term.name} {k}" for k in range(term.width)]
        self._describe(name, terms)
        root = _root_of_inverse(np.column_stack([term.design() for term in terms]))
        spread = 1.0 if self._prior == "g" else pt.sqrt(self._g("coefficients_g", terms))
        return pm.MvNormal(
            name, np.zeros(len(labels)), chol=spread * root, dims=self._dim("coefficient_dim", labels)
        )

    def _group_part(self, term: Term) -> GraphVariable:
        """Declare the effects of a group-specific term, and return its part of the linear predictor."""
        assert term.grouping is not None
        name, r = self._new(f"{term.name}_standardised"), self._scales.of(term)
        dims = [self._dim(f"{term.grouping.name}_dim", term.grouping.labels)]
        dims += [self._dim(f"{term.name}_contrast", range(term.width))] if term.width > 1 else []
        if self._is_gaussian:
            self._describe(name, [term])
            # The prior keeps g away from zero, so the centred form has no neck.
            effects = self._sigma * (
                left_out := pm.Normal(name, 0, pt.sqrt(self._g(f"{term.name}_g", [term])), dims=dims)
            )
        else:
            left_out = pm.HalfNormal(self._new(f"{term.name}_sigma"), self._sigma * r)
            self._widths[left_out.name] = term.name, 1
            effects = left_out * pm.Normal(name, dims=dims)
        size = len(term.grouping.labels) * term.width if self._is_gaussian else 1
        self._entries[term.name] = left_out.name, np.arange(size)
        self._report(term, effects if term.width > 1 else effects[:, None])
        by_row = effects[self._codes_of(term.grouping)]
        if not term.components:
            return by_row
        return (
            (by_row * self._design(term)).sum(axis=1) if term.width > 1 else by_row * self._design(term)[:, 0]
        )

    def _report(self, term: Term, coefficients: GraphVariable) -> None:
        """Declare a term's effects in the units of the linear predictor: one for each level, and slopes."""
        axes = [(term.grouping.name, term.grouping.labels)] if term.grouping else []
        axes += [(one.name, labels) for one in term.components if (labels := one.labels) is not None]
        effects = pt.dot(coefficients, term.to_effects.T).reshape([len(labels) for _, labels in axes])
        dims = tuple(self._dim(f"{name}_dim", labels) for name, labels in axes)
        pm.Deterministic(self._new(term.name), effects, dims=dims or None)

    def _prior_note(self) -> str:
        formula = self._formula
        if self._prior == "g":
            kind, scaled = "the g-prior with g = n", formula.by_group
        else:
            kind = "JZS" if self._is_gaussian else f"Student t effects on the {self._link} scale"
            scaled = [*formula.common, *formula.by_group]
        widths = f", with r = {self._scales.in_words(scaled)}" if scaled else ""
        flat = " Some are flat, so `log_evidence` means something only in a Bayes factor." * self._is_gaussian
        return f"Default priors: {kind}{widths}.{flat}"


def _names(terms: list[Term]) -> str:
    return ", ".join(term.name for term in terms)


def _root_of_inverse(design: Array) -> Array:
    """Return the lower Cholesky factor of (X'X / n)^-1, without forming X'X."""
    triangle = np.linalg.qr(design[:, ::-1] / np.sqrt(len(design)), mode="r")
    lower = (triangle * np.sign(np.diag(triangle))[:, None])[::-1, ::-1]
    return linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)
