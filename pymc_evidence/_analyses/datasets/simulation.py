"""Bayes factor design analysis: simulate a study many times, and compute the Bayes factor of each run.

Each run draws parameters from a model's prior and data from its likelihood. A fixed design has new data at
each sample size. A sequential design looks at the first rows of one data set, and stops when |log BF| reaches
the log of the threshold. If the runs come from the two models equally, their mean posterior probability of
the first must be a half, which checks the computation.

References
----------
Schönbrodt and Wagenmakers (2018). Bayes factor design analysis: planning for compelling evidence. Psychonomic
    Bulletin & Review 25.
Schad and others (2022). Workflow techniques for the robust use of Bayes factors. Psychological Methods 28.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_evidence._analyses.datasets import growth
from pymc_evidence._analyses.datasets.containers import copy_of
from pymc_evidence._analyses.datasets.drawing import (
    require_same_covariates,
    simulate,
    simulated_names,
)
from pymc_evidence._analyses.datasets.scoring import Score
from pymc_evidence._analyses.datasets.tables import Call, check_all, score_all
from pymc_evidence._analyses.families.fitting import ensure_built
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Work, silent
from pymc_evidence._core.compat import is_bambi
from pymc_evidence._core.findings import Findings
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import ModelLike
from pymc_evidence._inference.batched.from_the_prior import BatchEffort
from pymc_evidence._model.evaluation.rewriting import GRAPH_LOCK
from pymc_evidence._model.priors.description import describe_priors
from pymc_evidence._model.reading import bambi
from pymc_evidence._model.reading.fit import unwrap
from pymc_evidence._model.reading.space import Space
from pymc_evidence._warnings import EvidenceWarning, UnreliableEvidenceWarning
from pymc_evidence.report.design import NAMES, PAIR, TRUTH, Design, reaches

_TARGET = 0.05  # of each evidence. The runs differ from each other by far more.
_TRIED = 2  # runs with which each later setting is checked, before the first is scored
_MAX_VALUES = 200_000_000  # that are simulated at one setting. They take some gigabytes.
_SPARE = 0.05  # of the usual spare work, at each setting

_METHODS = {
    "importance": "batch",
    "tempering": "bridge",
    "exact": "exact",
}  # of a score, as a report has them

Draws = dict[str, Array]  # (run, ...) by name


class Run(NamedTuple):
    """A data set's log Bayes factor, its error, whether it is reliable, and why not."""

    log_bf: float
    mcse: float
    reliable: bool
    error: str | None

    @classmethod
    def failed(cls, error: str | None) -> "Run":
        """Return a run without a Bayes factor."""
        return cls(np.nan, np.nan, False, error)


@dataclass
class Study:
    """What makes the models and the data, and what has been found on the way."""

    build: Callable[[Any], Any]
    truth: Callable[[Any], ModelLike] | None
    settings: Sequence[Hashable]
    simulations: int
    threshold: float | tuple[float, float]
    call: Call
    found: Findings = field(default_factory=Findings)
    provenance: Provenance | None = None  # of the first setting's priors
    methods: list[str] = field(default_factory=list)
    looks: dict[int, pd.Series] = field(default_factory=dict)  # the log Bayes factors at each, if sequential

    @property
    def sources(self) -> Array:
        """The source of each run at one setting."""
        return np.repeat([TRUTH] if self.truth else PAIR, self.simulations)

    def pair(self, setting: Hashable) -> list[pm.Model]:
        """Copy the models at once, since a builder may go on to give the same ones other data."""
        with GRAPH_LOCK:
            built = self.build(setting)
        if not isinstance(built, tuple | list) or len(built) != 2:
            raise TypeError(
                f"`build` must return a pair of models, not {type(built).__name__} as at {setting}. To test "
                "hypotheses about one model, pass `statement`."
            )
        return [pymc_copy(model, "What `build` returns") for model in built]

    def makers(self, setting: Hashable, pair: Sequence[pm.Model]) -> dict[str, pm.Model]:
        """Return the models that make the data, by what a message calls them."""
        if not self.truth:
            return {f"the {name} model": model for name, model in zip(PAIR, pair, strict=True)}
        with GRAPH_LOCK:
            return {"`truth`": pymc_copy(self.truth(setting), "What `truth` returns")}

    def draw(
        self, setting: Hashable, pair: Sequence[pm.Model], sources: Mapping[str, pm.Model], count: int
    ) -> Draws:
        """Simulate so many runs of every source."""
        found = []
        for place, (what, model) in enumerate(sources.items()):
            names = simulated_names(model, pair, what)
            if self.truth:
                require_same_covariates(model, pair, names)
            else:
                names = [rv.name for rv in model.observed_RVs]
            size = sum(map(math.prod, growth.shapes_in(pair, names).values()))
            if size * len(self.sources) > _MAX_VALUES:
                raise ValueError(
                    f"At {setting} the runs would hold {size * len(self.sources):,} values, and may hold "
                    f"{_MAX_VALUES:,}. Use fewer `simulations`, and join the runs of several calls."
                )
            found.append(self.simulate(place, model, names, count, what))
            for theirs in (growth.shapes_in([other], names) for other in pair):
                made = {name: found[-1][name].shape[1:] for name in theirs}
                if wrong := {name: shape for name, shape in made.items() if shape != theirs[name]}:
                    raise ValueError(
                        f"At {setting}, {what} makes data of shapes {wrong}, and a model of the pair has "
                        f"{theirs}. Give them all the size that the setting stands for."
                    )
        return {name: np.concatenate([one[name] for one in found]) for name in found[0]}

    def simulate(self, place: int, model: pm.Model, names: Sequence[str], count: int, what: str) -> Draws:
        """Draw from the source at one place."""
        return simulate(model, names, count, what, self.call.rng)

    def check(self, setting: Hashable, pair: Sequence[pm.Model], draws: Draws) -> None:
        """Refuse a pair that cannot be compared on the first of some runs."""
        models: dict[Hashable, pm.Model] = {
            name: copy_of(model, "The model") for name, model in zip(PAIR, pair, strict=True)
        }
        datasets = [{name: values[run] for name, values in draws.items()} for run in range(_TRIED)]
        try:
            check_all(models, datasets, BatchEffort(_TARGET, 0.0), replace(self.call, simulated=True))
        except ValueError as error:
            error.add_note(f"This happened at the setting {setting!r}.")
            raise

    def factors(self, pair: Sequence[pm.Model], draws: Draws) -> pd.DataFrame:
        """Return each run's Bayes factor. Data that repeat, as counts do, are scored once."""
        datasets = [dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True)]
        keys = pd.Series([b"".join(values.tobytes() for values in one.values()) for one in datasets])
        different = {row: datasets[row] for row in keys.drop_duplicates().index}
        runs = self.score(pair, different, BatchEffort(_TARGET, _SPARE * Work.SPARE / len(different)))
        return pd.DataFrame(runs).iloc[keys.factorize()[0]].reset_index(drop=True)

    def score(
        self, pair: Sequence[pm.Model], datasets: Mapping[Hashable, Draws], effort: BatchEffort
    ) -> list[Run]:
        """Return the Bayes factor of each data set."""
        self.provenance = self.provenance or Provenance.of_comparison(
            [describe_priors(Space(model)) for model in pair], NAMES
        )
        scores, found = score_all(
            dict(zip(PAIR, pair, strict=True)),
            datasets,
            effort,
            replace(self.call, report=silent, simulated=True),
        )
        self.found += found
        self.methods += {_METHODS[one.method]: None for own in scores.values() for one in own if one.method}
        return [_bayes_factor(*pair_of_scores) for pair_of_scores in zip(*scores.values(), strict=True)]

    def fixed(self) -> pd.DataFrame:
        """Return the runs, with data of their own at each setting."""
        pairs = [self.pair(setting) for setting in self.settings]
        makers = list(map(self.makers, self.settings, pairs))
        for setting, pair, sources in list(zip(self.settings, pairs, makers, strict=True))[1:]:
            self.check(setting, pair, self.draw(setting, pair, sources, _TRIED))
        parts = []
        for place, (setting, pair, sources) in enumerate(zip(self.settings, pairs, makers, strict=True)):
            self.call.report("Simulating", place / len(self.settings))
            table = self.factors(pair, self.draw(setting, pair, sources, self.simulations))
            parts.append(_labelled(table, setting, self.sources))
        return pd.concat(parts, ignore_index=True)

    def sequential(self) -> pd.DataFrame:
        """Return the runs, each at the look where it stopped. One that is unreliable stops too."""
        pairs = [self.pair(setting) for setting in self.settings]
        draws = self.draw(
            self.settings[-1], pairs[-1], self.makers(self.settings[-1], pairs[-1]), self.simulations
        )
        shapes = [growth.shapes_in(pair, list(draws)) for pair in pairs]
        growth.require_growth(self.settings, shapes)
        for setting, pair, shape in list(zip(self.settings, pairs, shapes, strict=True))[1:]:
            self.check(
                setting, pair, {name: growth.start_of(values, shape[name]) for name, values in draws.items()}
            )
        self._require_same_starts(pairs, {name: values[0] for name, values in draws.items()}, shapes)
        running, parts = np.arange(len(self.sources)), []
        for place, (setting, pair, shape) in enumerate(zip(self.settings, pairs, shapes, strict=True)):
            self.call.report("Simulating", 1 - len(running) / len(self.sources) * (1 - place / len(pairs)))
            seen = {name: growth.start_of(values, shape[name])[running] for name, values in draws.items()}
            table = _labelled(self.factors(pair, seen), setting, self.sources[running]).set_index(running)
            table["size"] = setting if isinstance(setting, Real) else sum(np.prod(s) for s in shape.values())
            self.looks[place] = table["log_bf"]
            for_first, for_second = reaches(table["log_bf"], self.threshold)
            goes_on = table["reliable"] & ~(for_first | for_second) & (pair is not pairs[-1])
            parts.append(table[~goes_on])
            if not len(running := running[goes_on]):
                break
        return pd.concat([part for part in parts if len(part)]).sort_index()

    def _require_same_starts(
        self,
        pairs: Sequence[Sequence[pm.Model]],
        dataset: Mapping[str, Array],
        shapes: Sequence[growth.Shapes],
    ) -> None:
        for setting, pair, shape in zip(self.settings[:-1], pairs, shapes, strict=False):
            for small, large in zip(pair, pairs[-1], strict=True):
                growth.require_same_start(setting, small, large, dataset, shape, self.call.rng)

    def design(
        self, sequential: bool, names: tuple[str, str], setting_name: str
    ) -> tuple[Design, list[EvidenceWarning]]:
        """Return the design, and its warnings, not yet raised."""
        runs = self.sequential() if sequential else self.fixed()
        warnings = list({type(warning): warning for warning in self.found.warnings}.values())
        if len(errors := runs["error"].dropna()):
            text = (
                f"{len(errors)} of the {len(runs)} runs are unreliable; see `runs['error']`. {errors.iloc[0]}"
            )
            warnings.append(UnreliableEvidenceWarning(text))
        notes = tuple(dict.fromkeys([*map(str, warnings[-1:] if len(errors) else []), *self.found.notes]))
        design = Design(
            runs=runs,
            settings=tuple(self.settings),
            threshold=self.threshold,
            sequential=sequential,
            notes=notes,
            names=names,
            setting_name=setting_name,
            paths=self._paths() if sequential else None,
            _provenance=(self.provenance or Provenance()).with_methods(self.methods).to_json(),
        )
        return design, warnings

    def _paths(self) -> pd.DataFrame:
        paths = pd.DataFrame(self.looks).reindex(columns=range(len(self.settings)))
        return paths.set_axis(pd.Index(list(self.settings), tupleize_cols=False), axis=1)


def pymc_copy(model: ModelLike, what: str) -> pm.Model:
    """Return a copy of a PyMC model, or of the one inside a Bambi model."""
    if not is_bambi(model):
        return copy_of(model, what)
    ensure_built(model)
    if scaled := bambi.priors_scaled_by_response(model):
        raise ValueError(
            f"{what} is a Bambi model whose priors of {quoted(scaled)} are scaled from its response, which "
            "here is only a placeholder. Set `priors=` yourself."
        )
    return copy_of(unwrap(model), what)


def _bayes_factor(first: Score, second: Score) -> Run:
    log_bf = first.value + first.log_jacobian - second.value - second.log_jacobian
    doubt = (
        first.doubt or second.doubt or ("Neither model can produce these data." if np.isnan(log_bf) else None)
    )
    return Run(log_bf, np.hypot(first.mcse, second.mcse), not doubt, doubt)


def _labelled(table: pd.DataFrame, setting: Hashable, sources: Array) -> pd.DataFrame:
    return pd.concat([pd.DataFrame({"setting": [setting] * len(table), "source": sources}), table], axis=1)
