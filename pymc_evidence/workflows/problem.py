"""One model and its fit, with what every method has to do before and after its own estimate."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pymc_evidence._arrays import Estimate, Report
from pymc_evidence._warnings import ConvergenceWarning, EvidenceWarning, UnreliableEvidenceWarning
from pymc_evidence.estimators.effort import MORE_DRAWS
from pymc_evidence.estimators.mass import explore, mass_by_bridge, mass_by_weights
from pymc_evidence.estimators.repair import FUNNEL, can_repair, repair
from pymc_evidence.proposals.selection import CrossFit, cross_fit
from pymc_evidence.proposals.tails import heavy_tailed
from pymc_evidence.target import bambi, catalogue
from pymc_evidence.target.data import fingerprint
from pymc_evidence.target.geometry import Chart
from pymc_evidence.target.posterior import Posterior, read_posterior, unwrap
from pymc_evidence.target.priors import Prior
from pymc_evidence.target.refusals import refuse_random_logp
from pymc_evidence.target.space import Space

_MASS_TARGET = 0.003
# A log scale this far out can only mean that the walkers ran off to infinity.
_RUNAWAY = 150.0
_AMPLE_ESS = 400.0
_SUSPECT_KURTOSIS = 3.8
_MAX_MISSED = 0.25
# Allowances for mass that stays unreached: shares of what moving the draws found and of what lies deep
# in a bent neck, or, where the draws cannot be moved, a multiple of the divergent share.
_REPAIR_ERROR = 0.25
_NECK_ERROR = 0.5
_DIVERGENCE_ERROR = 3.0


def is_reliable(warnings: Sequence[EvidenceWarning]) -> bool:
    """Tell whether none of the warnings puts the number in doubt."""
    return not any(isinstance(warning, UnreliableEvidenceWarning) for warning in warnings)


def _add_error(estimate: Estimate, error: float, remedy: str) -> None:
    if estimate.remedy and error > estimate.mcse:
        estimate.remedy = remedy
    estimate.mcse = float(np.hypot(estimate.mcse, error))


class Problem:
    """A model whose evidence exists, and a fit of it if one was given."""

    def __init__(
        self,
        model: Any,
        idata: Any,
        rng: np.random.Generator,
        report: Report,
        options: dict[str, Any] | None = None,
        allow_improper: Sequence[str] = (),
        prior_potentials: Sequence[str] = (),
    ) -> None:
        self.source, self.idata, self.rng, self.report, self.options = model, idata, rng, report, options
        self.model = unwrap(model, idata)
        refuse_random_logp(self.model)
        self.space = Space(self.model)
        self.prior = Prior(self.space, allow_improper, prior_potentials)
        self._likelihood_masses = self.prior.likelihood_masses()
        self._posterior: Posterior | None = None
        self._unreached = 0.0

    def posterior(self, light: bool = False, straight: bool = False) -> Posterior:
        """Read and check the draws, once; the first call decides how."""
        if self._posterior is None:
            arguments = self.source, self.space, self.idata, self.options, self.rng, self.report
            self._posterior = read_posterior(*arguments, light=light, straight=straight)
        return self._posterior

    def repair_draws(self, fit: CrossFit | None = None) -> CrossFit | None:
        """Move the draws if the sampler shows signs of strain, and return their new automatic proposal.

        `fit` is the automatic proposal for the present draws, if that is at hand.
        """
        posterior = self.posterior()
        density, sample, known = posterior.density, posterior.sample, posterior.diagnostics
        # Samplers also visit heavy tails too seldom, and give no sign of that.
        heavy = len(heavy_tailed(sample.x[:, density.hyper], _SUSPECT_KURTOSIS))
        straightened = posterior.chart.scale_variation(sample.x)
        strained = known["divergences"] or known["ess"] < _AMPLE_ESS or heavy or straightened >= FUNNEL
        if sample.suspect or not strained:
            return fit
        fit = fit or cross_fit(density, sample, "auto", self.rng, self.report)
        if not can_repair(density, sample, fit):
            self._unreached = _DIVERGENCE_ERROR * known["divergences"] / known["draws"]
        elif found := repair(density, sample, fit, self.rng, self.report, straightened):
            posterior.sample, fit = found.sample, found.fit
            self._unreached = _REPAIR_ERROR * found.gain + _NECK_ERROR * found.deep
            # A lower bound: proposal draws had counted a part of that mass before the move.
            known["missed_mass"] = missed = float(-np.expm1(-found.gain))
            finding = f"The chains missed {missed:.1%} or more of the posterior, in a tail or a funnel."
            if not found.settled or missed > _MAX_MISSED:
                remedy = "More may be missing. Reparameterise the model (not centred, say), and sample again."
                posterior.warnings.append(ConvergenceWarning(f"{finding} {remedy}"))
            elif missed > 0.01:
                posterior.notes.append(
                    f"{finding} The evidence includes it, but summaries of the draws do not."
                )
        return fit

    @cached_property
    def fingerprint(self) -> str | None:
        """The hash of the observed values."""
        return fingerprint(self.model)

    @property
    def improper(self) -> dict[str, str]:
        """Each improper variable's kind and shape, which compared models must have in common."""
        return {
            v.name: f"{catalogue.kind(v.rv).removesuffix('RV')}{list(v.shape) or ''}"
            for v in self.space.variables
            if v.rv in self.prior.improper
        }

    def finish(self, estimate: Estimate) -> dict[str, float]:
        """Turn a log integral of PyMC's logp into a log evidence, in place; return the corrections."""
        masses = {f"the likelihood of {name}": mass for name, mass in self._likelihood_masses.items()}
        if not estimate.prior_is_normalised:
            masses.update({f"the prior of {name}": mass for name, mass in self.prior.known_masses().items()})
            if self.prior.uncertain:
                mass = self._uncertain_mass()
                label = f"the prior of {', '.join(self.prior.causes)}"
                masses[label] = masses.get(label, 0.0) + mass.value
                _add_error(estimate, mass.mcse, "Most of it comes from estimating the prior's mass.")
                estimate.diagnostics["prior_mass_mcse"] = mass.mcse
                estimate.warnings += [
                    type(w)(f"In estimating the mass of {label}: {w}") for w in mass.warnings
                ]
        estimate.value -= sum(masses.values())
        if (posterior := self._posterior) is not None:
            _add_error(estimate, posterior.resolution, MORE_DRAWS)
            _add_error(
                estimate,
                self._unreached,
                "Most of it allows for mass that the chains missed: reparameterise.",
            )
            estimate.diagnostics = {
                **posterior.diagnostics,
                **estimate.diagnostics,
                "evaluations": posterior.density.calls,
            }
            estimate.warnings[:0] = posterior.warnings
            estimate.notes += posterior.notes
        estimate.diagnostics["parameters"] = self.space.dim
        estimate.notes += self.prior.notes()
        estimate.warnings += bambi.prior_warnings(self.source) if bambi.is_bambi(self.source) else []
        return {name: -mass for name, mass in masses.items() if mass}

    def _uncertain_mass(self) -> Estimate:
        """Draw from the prior where that is possible and efficient, and run MCMC on it where not."""
        variables, first = self.prior.uncertain, None
        columns = np.concatenate([v.indices for v in variables])
        self.report("Normalising the prior", 0.0)
        if not self.prior.undrawable(variables):
            draw, cost = self.prior.sampler(variables, self.rng, values=False)
            first = mass_by_weights(lambda count: draw(count)[0], len(columns), cost, _MASS_TARGET)
            if not first.warnings and (first.mcse < 5 * _MASS_TARGET or any(v.discrete for v in variables)):
                return first
        start = self.posterior().model_points()[:, columns]
        density = self.prior.uncertain_density(start)
        chart = Chart(variables, start, straight=True)
        chart.open_points(start)
        density = chart.open_density(density)
        draws, settled = explore(density, start, self.rng)
        logs = np.repeat([v.transform is not None for v in variables], [len(v.indices) for v in variables])
        if not settled or (np.quantile(np.abs(draws[:, logs]), 0.9, axis=0) > _RUNAWAY).any():
            raise ValueError(
                f"The prior of {self.prior.causes} cannot be normalised: its mass is infinite, or too "
                "diffuse to estimate. Give it lighter tails, or write it as a normalised distribution. For "
                "an ICAR, keep sigma=1 and multiply the field by the scale."
            )
        second = mass_by_bridge(density, draws, self.rng)
        return (
            first
            if first and not first.warnings and (second.warnings or first.mcse < second.mcse)
            else second
        )
