"""From a Bayes factor and the targets that it is the difference of, to the three tables.

1. Each posterior's likelihood is evaluated at its draws. That gives the table of models, and by PSIS most of
   the table of observations.
2. The other units, and each width of each prior, are variants of the model, which `targets` integrates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_evidence._analyses.robustness.draws import LikelihoodAtDraws, LikelihoodMoments
from pymc_evidence._analyses.robustness.targets import SMOOTHED, Cell, Target
from pymc_evidence._analyses.robustness.units import NoUnitsError, Units, find_units
from pymc_evidence._analyses.robustness.variants import Variant
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.text import quoted
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._model.observations.pointwise import PointwiseLikelihood
from pymc_evidence._model.priors.hierarchy import top_priors
from pymc_evidence._model.priors.widening import can_widen
from pymc_evidence._model.reading.formulas import common_terms, default_formula
from pymc_evidence.gibbs.protocol import attached
from pymc_evidence.report.evidence import Evidence
from pymc_evidence.report.factor import BayesFactor
from pymc_evidence.report.robustness import (
    DOUBLE,
    HALF,
    Robustness,
    curve_table,
    models_table,
    observations_table,
)

_TESTED_DRAWS = 3  # at which the hierarchy is read
# A batch takes the work of one integral for each unit, which must not grow with the square of the rows.
_MAX_BATCHED_TERMS = 500_000
_CHECKED_UNITS = 20  # a batch of fewer is filled up with those whose Pareto k is only doubtful
_HELD_PRIORS = (
    "Without a row each prior stays as it is, also one that was centred or scaled by the covariates."
)


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked for. `log_jacobians` has, for each target, None or what they declared."""

    widths: Sequence[float]
    by: Any
    max_refits: int
    log_jacobians: Sequence[Array | None]


class RobustnessAnalysis:
    """The log of `factor` is the first target, less any second. `evidences` are those of its two sides."""

    def __init__(
        self, factor: BayesFactor, evidences: Sequence[Evidence], targets: Sequence[Target], request: Request
    ) -> None:
        self._factor, self._evidences, self._targets, self._request = factor, evidences, targets, request
        self._signs, self._notes, self._doubts = (1, -1)[: len(targets)], list[str](), list[str]()
        self._names = ["the model", "the reference"][: len(targets)]
        self._likelihoods = [
            PointwiseLikelihood(
                one.problem.source, one.problem.prior, one.problem.observed.atoms, one.whole.flat[0]
            )
            for one in targets
        ]

    def result(self) -> Robustness:
        """Compute the tables. Those of variants stay empty if the Bayes factor itself is unreliable."""
        units, offsets = self._units() if self._factor.reliable else (None, np.zeros(0))
        labels, not_widened = self._adjust(units) if self._factor.reliable else ({}, {})
        widths = sorted({HALF, DOUBLE, *self._request.widths} - {1.0}, key=lambda width: abs(np.log(width)))
        widened = [Variant(name, width) for name in labels for width in widths]

        moments, by_width, by_unit = list[LikelihoodMoments](), [], []
        for place, target in enumerate(self._targets):
            own_moments, without, pareto_k = self._from_draws(place, units)
            moments += own_moments
            cells = self._integrate(place, widened, without, pareto_k)
            by_width.append([cells.get(variant, target.base) for variant in widened])
            by_unit.append([cells.get(Variant(left_out=unit), cell) for unit, cell in enumerate(without)])

        whole = self._factor.log_bf - sum(
            s * t.base.value for s, t in zip(self._signs, self._targets, strict=True)
        )
        curve = self._joined(
            by_width, np.full(len(widened), whole), [f"{v.widened} x {v.width:g}" for v in widened]
        )
        observations = self._joined(by_unit, whole - offsets, [] if units is None else units.labels)
        curve.index = pd.MultiIndex.from_arrays(
            [[labels[str(v.widened)] for v in widened], [v.width for v in widened]], names=["prior", "width"]
        )
        return Robustness.of(
            self._factor,
            curve_table(curve, self._factor, list(labels.values())),
            observations_table(
                observations, pd.Index([]) if units is None else units.labels, self._request.by
            ),
            models_table(self._factor.names, self._evidences, moments),
            not_widened,
            self._notes,
            self._doubts,
        )

    def _units(self) -> tuple[Units | None, Array]:
        """Return the units, and the part that each has in the Jacobian of the Bayes factor."""
        try:
            is_transformed = any(declared is not None for declared in self._request.log_jacobians)
            units = find_units(self._likelihoods, self._names, self._request.by, is_transformed)
            offsets = self._log_jacobians(units)
        except NoUnitsError as error:
            self._notes.append(f"No observation was left out. {error}")
            return None, np.zeros(0)
        sources = [target.problem.source for target in self._targets]
        if any(common_terms(source) or attached(source) for source in sources):
            self._notes.append(_HELD_PRIORS)
        return units, offsets

    def _log_jacobians(self, units: Units) -> Array:
        offsets = np.zeros(len(units))
        for place, sign in enumerate(self._signs if "log_jacobian" in self._factor.diagnostics else ()):
            values = np.concatenate([one.log_jacobian for one in self._likelihoods[place].variables])
            if (declared := self._request.log_jacobians[place]) is not None:
                if declared.size != values.size:
                    raise NoUnitsError(
                        "`log_jacobian` does not say what each row adds to it. Pass one number for each, "
                        "such as -np.log(y)."
                    )
                values = declared.ravel()
            offsets += sign * units.total(place, values)
        return offsets

    def _adjust(self, units: Units | None) -> tuple[dict[str, str], dict[str, str]]:
        """Give each target its copy.

        Return the label of each prior that is widened, and why others are not.
        """
        labels, powers, fixed = dict[str, str](), dict[str, int](), dict[str, str]()
        for target in self._targets:
            problem, x = target.problem, target.whole.flat
            top = top_priors(problem.prior, x[np.linspace(0, len(x) - 1, _TESTED_DRAWS).astype(int)])
            formula = default_formula(problem.source)
            fixed |= {_label(name, formula): reason for name, reason in top.fixed.items()}
            for name in top.widenable:
                label, powers[name] = formula.widths.get(name, (name, 1)) if formula else (name, 1)
                labels.setdefault(name, label)

        for place, target in enumerate(self._targets):
            own = [rv.name for rv in target.problem.space.model.free_RVs if can_widen(rv)]
            own_units = None if units is None else units.of_terms[place]
            target.adjust(
                {name: powers[name] for name in own if name in labels}, self._likelihoods[place], own_units
            )
        widest = max(DOUBLE, *self._request.widths)
        for target in self._targets:
            for name in [name for name in labels if name in target.widenable]:
                if target.copy.is_undefined(Variant(name, widest), target.whole.flat[0]):
                    fixed[labels.pop(name)] = "a wider prior would reach values that the model does not allow"
        if partly := [name for name in labels if name in fixed]:
            self._notes.append(
                f"The prior of {quoted(partly)} has a scale in one model, and changes only there."
            )
        return labels, {name: reason for name, reason in fixed.items() if name not in labels}

    def _from_draws(
        self, place: int, units: Units | None
    ) -> tuple[list[LikelihoodMoments], list[Cell], Array]:
        """Return the moments of a target's posteriors, and each unit's cell by PSIS, and its Pareto k."""
        target, count = self._targets[place], 0 if units is None else len(units)
        target.problem.budget.report("Leaving out each observation", place / len(self._targets))
        value, variance = np.full(count, target.base.value), np.full(count, target.base.mcse**2)
        moments, pareto_k = [], np.zeros(count)
        constant = sum(target.problem.likelihood_masses.values())
        for sign, draws in target.posteriors():
            summing = None if units is None else units.summing_matrix(place)
            at_draws = LikelihoodAtDraws(self._likelihoods[place], draws, summing)
            own = at_draws.moments()
            moments.append(own._replace(mean=own.mean - constant))
            if count:
                change = at_draws.without_each_unit(target.problem.rng)
                value, variance = value + sign * change.value, variance + change.mcse**2
                pareto_k = np.maximum(pareto_k, change.pareto_k)
        doubt = (
            f"Its importance weights are too uneven, and it is not among the {self._request.max_refits} "
            "that were integrated again. Raise `max_refits`."
        )
        doubts = [None if k <= limits.MAX_LOO_PARETO_K else doubt for k in pareto_k.tolist()]
        cells = map(Cell, value.tolist(), np.sqrt(variance).tolist(), [SMOOTHED] * count, doubts)
        return moments, list(cells), pareto_k

    def _integrate(
        self, place: int, widened: list[Variant], without: list[Cell], pareto_k: Array
    ) -> dict[Variant, Cell]:
        """Compute the widths that a target has, and the units that PSIS failed, the worst first."""
        target, refits = self._targets[place], self._request.max_refits
        widened = [variant for variant in widened if variant.widened in target.widenable]
        # Among equally bad weights, the unit that the rest predict worst comes first.
        surprise = np.abs(np.array([cell.value for cell in without]) - target.base.value)
        order = np.lexsort([-surprise, -pareto_k])
        doubted = [
            Variant(left_out=unit) for unit in order[pareto_k[order] > limits.DOUBTFUL_PARETO_K].tolist()
        ]
        failed = [variant for variant in doubted if without[variant.left_out].doubt]
        most = max(refits, _MAX_BATCHED_TERMS // max(self._likelihoods[place].count, 1))

        target.problem.budget.report("Integrating in batches", 0.0)
        cells = target.together([*widened, *doubted[: min(max(len(failed), _CHECKED_UNITS), most)]])
        left = [variant for variant in widened if variant not in cells]
        left += [variant for variant in failed if variant not in cells][:refits]
        for done, variant in enumerate(left):
            target.problem.budget.report("Reweighting or sampling the rest", done / len(left))
            cells[variant] = target.alone(variant)
        return cells

    def _joined(self, cells: list[list[Cell]], offsets: Array, labels: Sequence | pd.Index) -> pd.DataFrame:
        """Return the log Bayes factors that the targets' cells make, and keep the reasons for any doubts."""
        tables = [pd.DataFrame(own, columns=list(Cell._fields)) for own in cells]
        doubts = tables[0]["doubt"].where(tables[0]["doubt"].notna(), tables[-1]["doubt"])
        for doubt, rows in doubts.groupby(doubts, sort=False).groups.items():
            self._doubts.append(f"{quoted(labels[row] for row in rows)}: {doubt}")
        methods = zip(*(table["method"].tolist() for table in tables), strict=True)
        return pd.DataFrame(
            {
                "log_bf": offsets
                + sum(s * t["value"].to_numpy(float) for s, t in zip(self._signs, tables, strict=True)),
                "log_bf_mcse": np.sqrt(sum(table["mcse"].to_numpy(float) ** 2 for table in tables)),
                "method": [", ".join(dict.fromkeys(m for m in own if isinstance(m, str))) for own in methods],
                "reliable": doubts.isna().to_numpy(bool),
            }
        )


def _label(name: str, formula: Any) -> str:
    """Call a default model's flat variables as its summaries do."""
    return name.removesuffix("_standardised").removeprefix("log_") if formula else name
