"""Design analysis for two hypotheses about one model.

The log Bayes factor of a data set is a difference of log Z_H = log (posterior mass of H) - log (prior mass of
H). The batch integrator gives the first, under `restrictions`. The second is the same for all data sets, and
comes from the plain route, `hypothesis`, on one of them. That one also has to agree with the batch. Any data
set that the batch cannot vouch for takes the plain route too.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pymc as pm

from pymc_evidence._analyses.datasets.conditioned_draws import simulate_under
from pymc_evidence._analyses.datasets.containers import Data, copy_of
from pymc_evidence._analyses.datasets.densities import Layouts
from pymc_evidence._analyses.datasets.filled_batches import FilledScorer
from pymc_evidence._analyses.datasets.integration import SharedStarts
from pymc_evidence._analyses.datasets.restrictions import RestrictedPiece
from pymc_evidence._analyses.datasets.scoring import failure
from pymc_evidence._analyses.datasets.sharing import values_read
from pymc_evidence._analyses.datasets.simulation import Draws, Run, Study, pymc_copy
from pymc_evidence._analyses.datasets.tables import check_all
from pymc_evidence._analyses.hypotheses.factors.verdicts import (
    UNRESTRICTED,
    hypothesis_bayes_factor,
    read_hypotheses,
)
from pymc_evidence._analyses.hypotheses.language.hypothesis import Hypothesis
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.findings import Findings
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._inference.batched.from_the_prior import BatchEffort
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._model.evaluation.jobs import Job, run_each
from pymc_evidence._model.evaluation.rewriting import GRAPH_LOCK
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.space import logp_at_origin
from pymc_evidence._pipeline.options import prepare
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._warnings import EvidenceWarning
from pymc_evidence.report.design import OUT_OF_REACH
from pymc_evidence.report.factor import BayesFactor


@dataclass(kw_only=True)
class HypothesisStudy(Study):
    """Its `build` returns one model. Both of the pair are that model, each under one of the `texts`."""

    texts: tuple[str, str]

    def pair(self, setting: Hashable) -> list[pm.Model]:
        """Return two copies of the model, once the hypotheses are seen to be about it."""
        with GRAPH_LOCK:
            built = self.build(setting)
        if isinstance(built, tuple | list):
            raise TypeError(
                "With a `statement`, `build` must return one model, which is the one without the constraints."
            )
        model = pymc_copy(built, "What `build` returns")
        self._read(self._problem(model))
        return [model, copy_of(model, "The model")]

    def _problem(self, model: pm.Model) -> Problem:
        options: dict = dict(self.call.options)
        return prepare(model, None, random_seed=self.call.rng, **options)[0]

    def _read(self, problem: Problem) -> tuple[Quantities, list[Hypothesis], Array]:
        """Return the quantities, the two hypotheses, and points spread over the prior."""
        parsed = read_hypotheses(quantities := Quantities(problem), self.texts)
        points = problem.prior.starts(np.empty((0, problem.space.dim)), self.call.rng)
        return quantities, [parsed[text] for text in self.texts], points

    def simulate(self, place: int, model: pm.Model, names: Sequence[str], count: int, what: str) -> Draws:
        """Draw from the truth, or from the model under one of the hypotheses."""
        if self.truth:
            return super().simulate(place, model, names, count, what)
        quantities, hypotheses, points = self._read(self._problem(model))
        what = f"the hypothesis {self.texts[place]!r}"
        return simulate_under(hypotheses[place], quantities, points, names, count, what, self.call.rng)

    def score(
        self, pair: Sequence[pm.Model], datasets: Mapping[Hashable, Draws], effort: BatchEffort
    ) -> list[Run]:
        """Return the Bayes factor of each data set."""
        call = replace(self.call, simulated=True)
        (model,) = check_all({"model": pair[0]}, list(datasets.values()), effort, call)[0].values()
        scorer, data = cast(FilledScorer, model.scorer), list(model.data.values())
        runs = self._together(scorer, data, effort) if data else {}
        left = [place for place in range(len(data)) if place not in runs]
        jobs = [
            Job(
                partial(_plain, scorer, data[place], self.texts, int(call.rng.integers(2**62))),
                partial(_probe, scorer, data[place]),
            )
            for place in left
        ]
        for done, (place, found) in enumerate(zip(left, run_each(jobs, call.executor), strict=True), start=1):
            runs[place] = Run.failed(failure(found).error) if isinstance(found, Exception) else _run_of(found)
            call.report("Testing runs one by one", done / len(left))
        by_row = {row: runs[place] for place, row in enumerate(model.data)}
        return [by_row.get(row) or Run.failed(model.failures[row].error) for row in range(len(datasets))]

    def _together(self, scorer: FilledScorer, data: list[Data], effort: BatchEffort) -> dict[int, Run]:
        """Return the runs that the batch integrator can give."""
        rng = self.call.rng
        problem = scorer.problem(data[0], int(rng.integers(2**62)))[0]
        quantities, hypotheses, points = self._read(problem)
        values, errors = log_posterior_odds(
            problem, quantities, hypotheses, points, scorer, data, effort, rng
        )

        # An error here is one of the hypotheses themselves, and ends the call.
        checked = int(np.isfinite(values).argmax())
        plain = _plain(scorer, data[checked], self.texts, int(rng.integers(2**62)))
        self.provenance = self.provenance or Provenance.from_json(plain._provenance)._replace(
            methods=_tests(hypotheses)
        )
        self.found += Findings(notes=tuple(note for note in problem.notes if note not in self.found.notes))
        self._note_ceiling(plain)
        values = values - np.subtract(*plain.diagnostics["log_prior_mass"])
        errors = np.hypot(errors, plain.diagnostics["error_budget"].get("prior_mass", 0.0))
        gap, slack = (
            abs(values[checked] - plain.log_bf),
            limits.MAX_BRIDGE_GAP * np.hypot(errors[checked], plain.mcse),
        )
        trusted = np.flatnonzero(np.isfinite(values) & (plain.reliable and gap <= slack))
        self.methods += ["batch"] * (len(trusted) > 0) + ["bridge"] * (len(trusted) < len(data))
        return {int(place): Run(values[place], errors[place], True, None) for place in trusted} | {
            checked: _run_of(plain)
        }

    def _note_ceiling(self, factor: BayesFactor) -> None:
        """Warn if no data could bring an inequality's Bayes factor to the threshold."""
        if self.texts[1] != UNRESTRICTED or factor.prior_probability is None:
            return
        if (ceiling := 1 / factor.prior_probability) < np.ravel(self.threshold)[0]:
            text = (
                f"{OUT_OF_REACH} Against the unrestricted model its Bayes factor has a ceiling of "
                f"{ceiling:.2g}. "
                'Pass against="complement", or a point null.'
            )
            self.found += Findings(warnings=(EvidenceWarning(text),), notes=(text,))


def log_posterior_odds(
    problem: Problem,
    quantities: Quantities,
    hypotheses: Sequence[Hypothesis],
    points: Array,
    scorer: FilledScorer,
    data: list[Data],
    effort: BatchEffort,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return each data set's log ratio of the posterior masses of two hypotheses, and its error.

    They are NaN where the batch integrator cannot give them. `points` are spread over the prior.
    """
    sides = [[RestrictedPiece(piece, quantities, points) for piece in one.pieces()] for one in hypotheses]
    has_templates = all(piece.has_template for side in sides for piece in side)
    if not (has_templates and _has_one_prior(problem, quantities, hypotheses, scorer, data)):
        return np.full(len(data), np.nan), np.full(len(data), np.nan)
    starts, containers = SharedStarts(problem, rng), scorer.holder.containers
    (first, first_error), (second, second_error) = (
        _posterior_masses(side, starts, problem, containers, data, effort, rng) for side in sides
    )
    return first - second, np.hypot(first_error, second_error)


def _tests(hypotheses: Sequence[Hypothesis]) -> tuple[str, ...]:
    return tuple(
        dict.fromkeys("equality" if one.equalities else "inequality" for one in hypotheses if one.constraints)
    )


def _has_one_prior(
    problem: Problem,
    quantities: Quantities,
    hypotheses: Sequence[Hypothesis],
    scorer: FilledScorer,
    data: list[Data],
) -> bool:
    """Tell whether the prior and the hypotheses mean the same for all the data sets."""
    model = problem.space.model
    tested = [quantities.graph(r.name) for one in hypotheses for c in one.constraints for r in c.references]
    read = [
        *model.free_RVs,
        *graphs.logp_terms(model)[: len(model.free_RVs)],
        *problem.prior.potentials,
        *problem.prior.guards.values(),
        *tested,
    ]
    return len(set(values_read(read, scorer.holder.containers, data))) == 1


def _posterior_masses(
    pieces: Sequence[RestrictedPiece],
    starts: SharedStarts,
    problem: Problem,
    containers: Sequence,
    data: list[Data],
    effort: BatchEffort,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return each data set's log posterior mass of a hypothesis, and its error.

    They are NaN if a piece fails.
    """
    rows, placement = np.arange(len(data)), starts.place(problem)
    values, errors = np.full((2, len(pieces), len(data)), np.nan)
    for place, piece in enumerate(pieces):
        layouts = Layouts(
            piece.template(containers),
            starts.space,
            data,
            [rows],
            dict.fromkeys(rows.tolist(), placement.probes[:2]),
        )
        for row, estimate in starts.integrate(
            layouts, dict.fromkeys(rows.tolist(), placement), effort, rng
        ).items():
            values[place, row], errors[place, row] = estimate.value, estimate.mcse
    total = np.logaddexp.reduce(values)
    return total, np.linalg.norm(np.exp(values - total) * errors, axis=0)


def _plain(scorer: FilledScorer, data: Data, texts: tuple[str, str], seed: int) -> BayesFactor:
    return hypothesis_bayes_factor(scorer.problem(data, seed)[0], *texts, None)[0]


def _probe(scorer: FilledScorer, data: Data) -> Array:
    return np.array(logp_at_origin(scorer.model_for(data)[1]))


def _run_of(factor: BayesFactor) -> Run:
    return Run(
        factor.log_bf, factor.mcse, factor.reliable, None if factor.reliable else " ".join(factor.warnings)
    )
