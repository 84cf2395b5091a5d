"""Compute the rows of a table of Bayes factors from one fit.

A row that is refused leaves the others standing.
"""

from collections.abc import Hashable, Mapping
from functools import cache

import numpy as np
import pandas as pd

from pymc_evidence._analyses.hypotheses.factors.encompassing_prior import EncompassingPrior
from pymc_evidence._analyses.hypotheses.factors.tester import HypothesisTester
from pymc_evidence._analyses.hypotheses.factors.verdicts import (
    ALTERNATIVE_NAMES,
    ceiling_note,
    is_inequality,
    ratio,
    shared_findings,
    tester_for,
    verdict_on,
)
from pymc_evidence._analyses.hypotheses.language.hypothesis import Hypothesis
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._analyses.hypotheses.tables.batched import ROW_TARGET
from pymc_evidence._analyses.hypotheses.tables.rows import Row, Rows
from pymc_evidence._core.findings import Findings
from pymc_evidence._core.text import quoted
from pymc_evidence._inference.diagnostics.verdict import Verdict, is_reliable
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._warnings import EvidenceWarning, FailedModelWarning
from pymc_evidence.report.factor import Probabilities
from pymc_evidence.report.table import Comparison, with_directions

_COLUMNS = ["log_bf", "log_bf_mcse", "warning", "error"]


class Tabulation:
    """The verdicts on both hypotheses of each row, or why there are none."""

    def __init__(self, problem: Problem, quantities: Quantities, rows: Rows) -> None:
        _require_some(rows)
        self._problem, self._quantities, self._rows = problem, quantities, rows
        read = [row for row in rows.values() if isinstance(row, Row)]
        hypotheses = list(dict.fromkeys(hypothesis for row in read for hypothesis in row.hypotheses))
        self.tester: HypothesisTester = tester_for(problem, quantities, hypotheses)
        self.tester.integrate_contrasts(hypotheses, problem.budget.target_mcse or ROW_TARGET)
        self._groups: dict[tuple[str, ...], list[Hypothesis]] = {}
        for hypothesis in hypotheses:
            self._groups.setdefault(self._variables(hypothesis), []).append(hypothesis)
        self._prior, self._verdict = cache(self._encompassing_prior), cache(self._verdict_on)
        self.parts: dict[Hashable, list[Verdict] | ValueError] = {}
        for name, row in rows.items():
            problem.budget.report("Computing the rows", len(self.parts) / len(rows))
            self.parts[name] = self._verdicts_of(row) if isinstance(row, Row) else row
        _require_some(self.parts)

    def _variables(self, hypothesis: Hypothesis) -> tuple[str, ...]:
        return tuple(variable.name for variable in self._quantities.behind(hypothesis.constraints))

    def _encompassing_prior(self, variables: tuple[str, ...]) -> EncompassingPrior:
        """Hypotheses share only the variables that they all use, so that no other's prior can refuse them."""
        return self.tester.encompassing_prior(self._groups[variables])

    def _verdict_on(self, text: str, hypothesis: Hypothesis) -> Verdict:
        prior = self._prior(self._variables(hypothesis)) if hypothesis.constraints else None
        return verdict_on(self._problem, self.tester, prior, text, hypothesis)

    def _verdicts_of(self, row: Row) -> list[Verdict] | ValueError:
        try:
            return [self._verdict(*pair) for pair in zip(row.texts, row.hypotheses, strict=True)]
        except ValueError as error:
            return error

    def _other_side(self) -> str:
        others = {row.texts[1] for row in self._rows.values() if isinstance(row, Row)}
        text = others.pop() if len(others) == 1 else "what it is set against"
        return text if text in (*ALTERNATIVE_NAMES.values(), "what it is set against") else repr(text)

    def _with_probabilities(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Add the probabilities of any inequalities, and return a note on those at their ceiling."""
        found, capped = dict[int, Probabilities](), []
        for place, (name, parts) in enumerate(self.parts.items()):
            row = self._rows[name]
            if isinstance(row, Row) and isinstance(parts, list) and is_inequality(row.hypotheses[0]):
                found[place] = self.tester.probabilities(row.hypotheses[0], parts[0])
                capped += [name] * (found[place].is_near_ceiling and not row.hypotheses[1].constraints)
        if found:
            values = np.full((len(table), 2), np.nan)
            values[list(found)] = [(one.prior, one.posterior) for one in found.values()]
            table = table.assign(prior_probability=values[:, 0], posterior_probability=values[:, 1])
        subject = f"The Bayes factor of {quoted(capped)} is"
        return table, [ceiling_note(subject, "1 / prior_probability")] * bool(capped)

    def table(self, target: float | None) -> tuple[pd.DataFrame, list[EvidenceWarning]]:
        """Return the table, and its warnings, not yet raised."""
        shared, own = shared_findings(self._problem, self.tester), Findings()
        cells: list[tuple[float, float, bool, str | None]] = []
        for name, parts in self.parts.items():
            if isinstance(row := self._rows[name], ValueError) or isinstance(parts, ValueError):
                cells.append((np.nan, np.nan, True, str(parts)))
                continue
            verdict = ratio(self._problem, row.texts, parts, Findings(), target)
            cells.append(
                (verdict.value, verdict.mcse, not (verdict.reliable and is_reliable(shared.warnings)), None)
            )
            own += verdict.findings
        table = Comparison(cells, pd.Index(list(self.parts), tupleize_cols=False), _COLUMNS)
        table, at_ceiling = self._with_probabilities(
            with_directions(table, "each row's hypothesis", self._other_side())
        )
        refused = table["error"].dropna()
        doubts = [str(warning) for warning in (shared + own).warnings if not is_reliable([warning])]
        refusals = [f"{name!r} is refused. {error}" for name, error in refused.items()]
        table.attrs["notes"] = tuple(
            dict.fromkeys([*refusals, *doubts, *at_ceiling, *shared.notes, *own.notes])
        )
        return table, [*shared.warnings, *_first_of_each_kind(own), *_refusal(refused)]


def _require_some(rows: Mapping[Hashable, object]) -> None:
    if all(isinstance(row, ValueError) for row in rows.values()):
        name, error = next(iter(rows.items()))
        raise ValueError(
            f"Every row is refused, and {name!r} for this reason. {error}" if len(rows) > 1 else str(error)
        )


def _first_of_each_kind(findings: Findings) -> list[EvidenceWarning]:
    kinds: dict[type[EvidenceWarning], list[str]] = {}
    for warning in findings.warnings:
        kinds.setdefault(type(warning), []).append(str(warning))
    return [
        kind(first + f" There are {len(others)} more of this kind." * bool(others))
        for kind, (first, *others) in kinds.items()
    ]


def _refusal(errors: pd.Series) -> list[EvidenceWarning]:
    if errors.empty:
        return []
    text = f"There is no Bayes factor for {quoted(errors.index)}; see the column `error`. {errors.iloc[0]}"
    return [FailedModelWarning(text)]
