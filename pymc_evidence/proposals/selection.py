"""Choose a proposal family and cross-fit it, without biasing the estimate.

Each chain is cut into a pilot and three folds. Families are compared on the pilot, which never
enters an estimate. Each fold is then paired with a proposal fitted to the next fold. No two folds fit
for each other, so their errors are uncorrelated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from pymc_evidence._arrays import BLOCK, Array, Density, Report, Sample, silent
from pymc_evidence._parallel import chunks
from pymc_evidence.proposals import families
from pymc_evidence.proposals.base import Fit, Proposal, Training
from pymc_evidence.proposals.discrete import Mixed
from pymc_evidence.proposals.families import Recipe
from pymc_evidence.proposals.frozen import Kernel
from pymc_evidence.proposals.mixture import Mixture, split_coordinates
from pymc_evidence.proposals.structure import Structure, find_structure
from pymc_evidence.proposals.tails import heavy_tailed

_PILOT_SHARE = 0.1
_MAX_PILOT = 600
_MAX_TRAINING = 6000
_MAX_REFITTED = 128


@dataclass(frozen=True)
class Candidate:
    """A way to fit a proposal. A hungry one needs two folds."""

    name: str
    fit: Fit
    hungry: bool = False


@dataclass
class CrossFit:
    """Proposals, each with the draws that it may be used on."""

    name: str
    proposals: list[Proposal]
    folds: list[Array]
    pilot: Array = field(default_factory=lambda: np.zeros(0, int))
    mutual: bool = False  # whether folds were fitted for each other, which correlates their errors

    @classmethod
    def fixed(cls, name: str, proposal: Proposal, sample: Sample) -> "CrossFit":
        """Use a proposal that owes nothing to the draws on all of them."""
        return cls(name, [proposal], [np.arange(len(sample.x))])

    @property
    def cost(self) -> float:
        """Rough nanoseconds to draw one point."""
        return getattr(self.proposals[0], "cost", 1000.0)

    @property
    def rows(self) -> Array:
        """The draws in any fold, chain after chain."""
        return np.sort(np.concatenate(self.folds))

    def log_ratios(self, sample: Sample) -> Array:
        """Return log posterior minus log proposal at the folds' draws, by (chain, draw)."""
        ratios = np.empty(len(sample.x))
        for proposal, fold in zip(self.proposals, self.folds, strict=True):
            ratios[fold] = log_ratios_at(proposal, sample, fold)
        return sample.by_chain(ratios[self.rows])


def log_ratios_at(proposal: Proposal, sample: Sample, rows: Array) -> Array:
    """Return log posterior minus log proposal at posterior draws; infinite where it cannot reach them."""
    parts = chunks(len(rows), BLOCK // sample.x.shape[1])
    ratios = sample.logp[rows] - np.concatenate([proposal.logpdf(sample.x[rows[part]]) for part in parts])
    return ratios if sample.lost is None else np.where(sample.lost[rows], np.inf, ratios)


def draw_log_ratios(
    proposal: Proposal, density: Density, count: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of proposal draws, with log posterior minus log proposal at them."""
    for part in chunks(count, int(min(BLOCK / density.dim, 2e9 / density.cost))):
        x, logpdf = proposal.sample(part.stop - part.start, rng)
        ratios = density.logp(x) - logpdf
        yield x, np.where(np.isfinite(ratios), ratios, -np.inf)


class Selection:
    """The candidates for one posterior, and how well those tried so far have done."""

    def __init__(self, density: Density, sample: Sample, rng: np.random.Generator) -> None:
        self.density, self.sample, self.rng = density, sample, rng
        length = len(sample.x) // sample.chains
        pilot = max(1, min(round(_PILOT_SHARE * length), _MAX_PILOT // sample.chains))
        edges = [0, *np.linspace(pilot, length, 4).astype(int)]
        rows = sample.by_chain(np.arange(len(sample.x)))
        self.pilot, *self.folds = (rows[:, a:b].ravel() for a, b in pairwise(edges))
        self.continuous = np.setdiff1d(np.arange(density.dim), density.discrete)
        self.dim = len(self.continuous)
        self.best: tuple[Candidate, Proposal] | None = None
        self.misfit = np.inf

    def training(self, fold: int, hungry: bool = False) -> Training:
        """Return the draws that fit the proposal for a fold."""
        rows = np.concatenate([self.folds[(fold + step) % 3] for step in ((1, 2) if hungry else (1,))])
        if self.sample.lost is not None:
            rows = rows[~self.sample.lost[rows]]
        return Training(self.sample.x, self.sample.gradient).take(rows[:: -(-len(rows) // _MAX_TRAINING)])

    @cached_property
    def structure(self) -> Structure:
        """How the continuous coordinates depend on each other."""
        training, columns = self.training(0), self.continuous

        def gradient(x: Array) -> Array:
            points = np.repeat(training.x[None, len(training.x) // 2], len(x), axis=0)
            points[:, columns] = x
            return self.density.logp_and_gradient(points)[1][:, columns]

        hyper = np.flatnonzero(np.isin(columns, self.density.hyper))
        part = training if self.dim == self.density.dim else training.coordinates(columns)
        return find_structure(part, hyper, None if training.gradient is None else gradient, self.rng)

    def is_hungry(self, dim: int) -> bool:
        """Tell whether a dense matrix of this size needs the draws of two folds."""
        return dim > len(self.folds[0]) / 2

    def with_discrete(self, fit: Fit) -> list[Fit]:
        """Extend a fit for the continuous coordinates to all of them, in each way that there is."""
        discrete = self.density.discrete
        if not len(discrete):
            return [fit]
        ways = [False, True] if len(discrete) <= families.MAX_DENSE else [False]
        return [partial(Mixed, discrete=discrete, fit=fit, linked=linked) for linked in ways]

    def candidates(self, name: str, fit: Fit, hungry: bool = False) -> list[Candidate]:
        """Name a fit for the continuous coordinates."""
        return [Candidate(name, extended, hungry) for extended in self.with_discrete(fit)]

    def attempt(self, candidate: Candidate) -> None:
        """Fit a candidate, and keep it if it has the best overlap so far."""
        try:
            proposal = candidate.fit(self.training(0, candidate.hungry))
        except np.linalg.LinAlgError:
            return
        at_draws = log_ratios_at(proposal, self.sample, self.pilot)
        count = max(200, len(self.pilot))
        drawn = [ratios for _, ratios in draw_log_ratios(proposal, self.density, count, self.rng)]
        misfit = _misfit(at_draws, np.concatenate(drawn)) * (1.5 if candidate.hungry else 1)
        if self.best is None or misfit < self.misfit:
            self.best, self.misfit = (candidate, proposal), misfit


def _misfit(at_draws: Array, at_proposals: Array) -> float:
    """Return the variance of the log ratio over both samples, with outliers pulled in."""
    pooled = np.concatenate([at_draws, at_proposals])
    finite = pooled[np.isfinite(pooled)]
    if np.isfinite(at_draws).sum() < 2 or np.isfinite(at_proposals).sum() < 2:
        return np.inf
    low, middle, high = np.quantile(finite, [0.25, 0.5, 0.75])
    reach = max(3.0, 2 * (high - low))
    return float(pooled.clip(middle - reach, middle + reach).var())


def _flows(
    selection: Selection, family: str, levels: tuple[bool, ...] = (False,), heavy: tuple[int, ...] = ()
) -> Iterator[Candidate]:
    hungry = family == "dense" and selection.is_hungry(selection.dim)
    for rich in levels:
        recipe = Recipe(selection.structure, rich, heavy)
        fit = recipe.sparse if family == "sparse" else partial(recipe.whole, family=family)
        yield from selection.candidates(family, fit, hungry)


def _require_dense(selection: Selection, name: str) -> None:
    if not families.dense_is_possible(selection.dim, 2 * len(selection.folds[0])):
        raise ValueError(
            f"proposal={name!r} needs a full covariance matrix, which {len(selection.sample.x)} draws cannot "
            f"give for {selection.dim} parameters. Leave `proposal` out to have one chosen."
        )


def _dense(selection: Selection) -> Iterator[Candidate]:
    _require_dense(selection, "dense")
    yield from _flows(selection, "dense", (False, True) if selection.dim <= 64 else (False,))


def _gaussian(selection: Selection) -> Iterator[Candidate]:
    _require_dense(selection, "gaussian")
    if selection.sample.gradient is None:
        yield from _moments(selection)
    else:
        yield from selection.candidates("gaussian", families.fit_gaussian, selection.is_hungry(selection.dim))


def _moments(selection: Selection) -> Iterator[Candidate]:
    _require_dense(selection, "moments")
    hungry = selection.is_hungry(4 * selection.dim)
    yield from selection.candidates("moments", _ignoring_gradients(families.fit_gaussian), hungry)


def _ignoring_gradients(fit: Fit) -> Fit:
    return lambda training: fit(training.without_gradient())


def _mixtures(selection: Selection) -> Iterator[Candidate]:
    _require_dense(selection, "mixture")
    coordinates = split_coordinates(selection.training(0).x)
    coordinates = coordinates if len(coordinates) else np.arange(min(6, selection.density.dim))
    for clusters in (2, 3, 4, 6, 9):
        before = selection.misfit
        for component in (families.fit_gaussian, _ignoring_gradients(families.fit_gaussian)):
            fit = selection.with_discrete(component)[0]
            yield Candidate("mixture", partial(Mixture, coordinates=coordinates, clusters=clusters, fit=fit))
        if selection.misfit < 0.02 or (clusters >= 4 and selection.misfit == before):
            return


def _automatic(selection: Selection) -> Iterator[Candidate]:
    """Yield the likeliest families first, and the others only while the overlap is poor."""
    dim, draws = selection.dim, len(selection.folds[0])
    if dim == 0:
        yield from selection.candidates("table", families.fit_independent)
        return
    dense, rounds = families.dense_is_possible(dim, 2 * draws), selection.structure.rounds
    if dense and dim <= 64:
        yield from _gaussian(selection)
    if draws >= 100 and selection.misfit > 1e-6:
        if rounds:
            yield from _flows(selection, "sparse", (False,))
            if dim <= 300 or selection.misfit > 1 + dim / 2000:
                yield from _flows(selection, "sparse", (True,))
        elif dim <= families.MAX_TRIANGULAR:
            yield from _flows(selection, "triangular", (False, True))
        mostly_sparse = len(selection.structure.core) < dim / 2
        if dense and selection.misfit > (0.3 + dim / 200 if mostly_sparse else 0.1):
            yield from _dense(selection)
        if dim > 30 and selection.misfit > (3 + dim / 1000 if mostly_sparse else 0.5):
            yield from _flows(selection, "low_rank")
            yield from _flows(selection, "diagonal")
        if selection.best and selection.misfit > 0.01 + dim / 1000:
            family, heavy = (
                selection.best[0].name,
                heavy_tailed(selection.training(0).x[:, selection.continuous]),
            )
            if len(heavy):
                family = (
                    family
                    if family != "gaussian"
                    else "triangular"
                    if dim <= families.MAX_TRIANGULAR
                    else "dense"
                )
                yield from _flows(selection, family, (False, True) if dim <= 64 else (False,), tuple(heavy))
    if selection.misfit > 0.1 and dim <= 100:
        # Gradients mislead where the density jumps or stops at a wall.
        if dense and selection.sample.gradient is not None:
            yield from _moments(selection)
            if draws >= 100:
                family = "triangular" if dim <= families.MAX_TRIANGULAR else "dense"
                fit = partial(Recipe(selection.structure).whole, family=family)
                yield from selection.candidates(family, _ignoring_gradients(fit))
        if draws >= 20 * dim + 100 and len(split_coordinates(selection.training(0).x)):
            yield from _mixtures(selection)
    if selection.best is None or (draws < 100 and selection.misfit > 0.1):
        yield from selection.candidates("diagonal", families.fit_independent)


FAMILIES: dict[str, Callable[[Selection], Iterator[Candidate]]] = {
    "auto": _automatic,
    "gaussian": _gaussian,
    "moments": _moments,
    "diagonal": partial(_flows, family="diagonal"),
    "low_rank": partial(_flows, family="low_rank"),
    "sparse": partial(_flows, family="sparse"),
    "dense": _dense,
    "mixture": _mixtures,
    "kde": lambda selection: iter(selection.candidates("kde", Kernel)),
}


def cross_fit(
    density: Density, sample: Sample, family: str, rng: np.random.Generator, report: Report = silent
) -> CrossFit:
    """Fit the best candidate of a family once for each fold."""
    selection = Selection(density, sample, rng)
    for tried, candidate in enumerate(FAMILIES[family](selection)):
        report("Choosing a proposal", tried / (tried + 2))
        selection.attempt(candidate)
    if selection.best is None:
        raise ValueError(f"proposal={family!r} cannot be fitted to these draws. Leave `proposal` out.")
    candidate, first = selection.best
    folds = selection.folds
    if density.dim > _MAX_REFITTED:
        # Two more fits would take three times as long, to lower the error by a fifth.
        unused = folds[:1] if candidate.hungry else [folds[0], folds[2]]
        return CrossFit(candidate.name, [first] * len(unused), unused, selection.pilot)
    proposals = [first]
    for fold in (1, 2):
        report("Fitting the proposal", fold / 3)
        proposals.append(candidate.fit(selection.training(fold, candidate.hungry)))
    return CrossFit(candidate.name, proposals, folds, selection.pilot, candidate.hungry)
