"""The proposal families, and the order in which the automatic choice tries them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_evidence._core.arrays import Density, Sample
from pymc_evidence._core.budget import OutOfEvaluationsError
from pymc_evidence._core.statistics import heavy_tailed
from pymc_evidence._inference.proposals import families
from pymc_evidence._inference.proposals.base import Candidate, Fit
from pymc_evidence._inference.proposals.crossfit import CrossFit
from pymc_evidence._inference.proposals.families import MAX_TRIANGULAR, FlowRecipe
from pymc_evidence._inference.proposals.frozen import KernelDensity
from pymc_evidence._inference.proposals.mixture import fit_clusters, multimodal_coordinates
from pymc_evidence._inference.proposals.selection import ProposalSelection
from pymc_evidence._inference.proposals.surrogate import with_fitted_gradient

# Numbers of continuous parameters.
_LOW_RANK = 30  # above it, a low-rank flow can beat a dense one
_SMALL = 64  # up to it, a full matrix and rich terms cost little
_CLUSTERED = 100  # up to it, proposals are also fitted without gradients
_MAX_REFITTED = 32  # up to it, each fold gets a fit of its own
_CHEAP_SPARSE = 300  # up to it, rich terms add little to the time of a sparse flow
_FEW, _MAX_LEARNED = 4, 200  # between them, each coordinate's parents are learned if there are no gradients
_TAKE_GRADIENTS = "moments", "triangular", "dense", "low_rank", "diagonal", "learned"
_CLUSTERS = 2, 3, 4, 6, 9
_CLOSE_MIXTURE = 0.02  # a variance of the log ratio at which more clusters are not tried
_NEARLY_EXACT = 0.002  # a variance of the log ratio that leaves a seventh of the usual target
_AMPLE = 0.5  # of the target: an error that need not be lowered
# A flow needs this many draws in a fold.
_FLOW_DRAWS = 100


def _flows(
    selection: ProposalSelection,
    family: str,
    levels: tuple[bool, ...] = (False,),
    heavy: tuple[int, ...] = (),
) -> Iterator[Candidate]:
    needs_two_folds = family == "dense" and selection.needs_two_folds(selection.dim)
    for rich in levels:
        is_exact = selection.log_ratio_variance < _NEARLY_EXACT and not selection.density.budget.target_mcse
        if is_exact and rich != levels[0]:
            return
        recipe = FlowRecipe(selection.structure, rich, heavy)
        fit = recipe.sparse if family == "sparse" else partial(recipe.whole, family=family)
        yield from selection.candidates(family, fit, needs_two_folds)


def _require_dense(selection: ProposalSelection, name: str) -> None:
    if not families.dense_is_possible(selection.dim, 2 * len(selection.folds[0])):
        raise ValueError(
            f"proposal={name!r} needs a full covariance matrix, which {len(selection.sample.x)} draws cannot "
            f"give for {selection.dim} parameters. Leave `proposal` out to have one chosen."
        )


def _dense(selection: ProposalSelection) -> Iterator[Candidate]:
    _require_dense(selection, "dense")
    yield from _flows(selection, "dense", (False, True) if selection.dim <= _SMALL else (False,))


def _gaussian(selection: ProposalSelection) -> Iterator[Candidate]:
    _require_dense(selection, "gaussian")
    if selection.sample.gradient is None:
        yield from _moments(selection)
    else:
        yield from selection.candidates(
            "gaussian", families.fit_gaussian, selection.needs_two_folds(selection.dim)
        )


def _moments(selection: ProposalSelection) -> Iterator[Candidate]:
    _require_dense(selection, "moments")
    needs_two_folds = selection.needs_two_folds(4 * selection.dim)
    yield from selection.candidates("moments", _ignoring_gradients(families.fit_gaussian), needs_two_folds)


def _ignoring_gradients(fit: Fit) -> Fit:
    return lambda training: fit(training.without_gradient())


def _mixtures(selection: ProposalSelection) -> Iterator[Candidate]:
    _require_dense(selection, "mixture")
    coordinates = multimodal_coordinates(selection.training(0).x)
    coordinates = coordinates if len(coordinates) else np.arange(min(6, selection.density.dim))
    for clusters in _CLUSTERS:
        before = selection.log_ratio_variance
        for component in (families.fit_gaussian, _ignoring_gradients(families.fit_gaussian)):
            fit = selection.with_discrete(component)[0]
            yield Candidate(
                "mixture", partial(fit_clusters, coordinates=coordinates, clusters=clusters, fit=fit)
            )
        if selection.log_ratio_variance < _CLOSE_MIXTURE or (
            clusters >= 4 and selection.log_ratio_variance == before
        ):
            return


def _unstructured(selection: ProposalSelection) -> str:
    return "triangular" if selection.dim <= MAX_TRIANGULAR else "dense"


def _tails_pulled_in(selection: ProposalSelection) -> Iterator[Candidate]:
    heavy = heavy_tailed(selection.training(0).x[:, selection.continuous])
    if selection.best and len(heavy):
        family = selection.best[0].name
        family = _unstructured(selection) if family == "gaussian" else family
        yield from _flows(
            selection, family, (False, True) if selection.dim <= _SMALL else (False,), tuple(heavy)
        )


def _marginals(selection: ProposalSelection) -> Iterator[Candidate]:
    x = selection.training(0).x[:, selection.continuous]
    if len(np.union1d(heavy_tailed(x), multimodal_coordinates(x, selection.dim))) > selection.dim / 4:
        for correlated in (False, True):
            yield from selection.candidates(
                "marginal", partial(families.fit_marginals, correlated=correlated)
            )


def _flow_of_moments(selection: ProposalSelection) -> Iterator[Candidate]:
    family = _unstructured(selection)
    fit = partial(FlowRecipe(selection.structure).whole, family=family)
    yield from selection.candidates(family, _ignoring_gradients(fit))


def _learned(selection: ProposalSelection) -> Iterator[Candidate]:
    recipe = FlowRecipe(selection.structure, rich=True)
    for is_full in (False, True) if any(selection.parents.drivers) else ():
        yield from selection.candidates(
            "learned", partial(recipe.learned, graph=selection.parents, is_full=is_full)
        )


def _from_values(selection: ProposalSelection) -> Iterator[Candidate]:
    """Fit the best family again, with gradients that are read off the log density's values."""
    if selection.best is None or selection.best[0].name not in _TAKE_GRADIENTS:
        return
    best, pairs = selection.best[0], selection.parents.edges
    if best.name == "moments":
        best = replace(best, name="gaussian", fit=families.fit_gaussian)
    yield replace(best, fit=lambda training: best.fit(with_fitted_gradient(training, pairs)))


def _independent(selection: ProposalSelection) -> Iterator[Candidate]:
    yield from selection.candidates("diagonal" if selection.dim else "table", families.fit_independent)


class _Traits:
    """What decides whether a family suits a posterior."""

    def __init__(self, selection: ProposalSelection) -> None:
        self.dim, self.draws = dim, draws = selection.dim, len(selection.folds[0])
        self.dense = families.dense_is_possible(dim, 2 * draws)
        self.flows = draws >= _FLOW_DRAWS
        self.sparse = self.flows and bool(selection.structure.rounds)
        self.triangular = self.flows and not self.sparse and dim <= MAX_TRIANGULAR
        self.mostly_sparse = len(selection.structure.core) < dim / 2
        # Gradients mislead where the density jumps or ends at a boundary.
        self.misled = self.dense and dim <= _CLUSTERED and selection.sample.gradient is not None
        self.has_only_values = self.flows and selection.sample.gradient is None and dim <= _MAX_LEARNED
        self.is_continuous = dim == selection.density.dim
        self._selection = selection

    @property
    def clustered(self) -> bool:
        enough = self.dim <= _CLUSTERED and self.draws >= 20 * self.dim + 100
        return enough and bool(len(multimodal_coordinates(self._selection.training(0).x)))


class _Entry(NamedTuple):
    candidates: Callable[[ProposalSelection], Iterator[Candidate]]
    suits: Callable[[_Traits], bool]


_sparse, _rich_sparse = (partial(_flows, family="sparse", levels=(rich,)) for rich in (False, True))
_triangular = partial(_flows, family="triangular", levels=(False, True))
_low_rank, _diagonal = (partial(_flows, family=family) for family in ("low_rank", "diagonal"))

# The likeliest families come first. A row is tried only while the best variance of the log ratio so far
# is above its limit. Models of thousands of effects need the limits: trying every family takes
# them up to five times as long. One limit for all rows would triple the error of small hierarchies.
# fmt: off
_ORDER: list[tuple[Callable[[_Traits], float], list[_Entry]]] = [
    (lambda t: 0.0, [
        _Entry(_gaussian,        lambda t: t.dense and t.dim <= _SMALL)]),
    (lambda t: 1e-6, [
        _Entry(_sparse,          lambda t: t.sparse),
        _Entry(_triangular,      lambda t: t.triangular)]),
    (lambda t: 1 + t.dim / 2000 if t.dim > _CHEAP_SPARSE else t.dim / 1000, [
        _Entry(_rich_sparse,     lambda t: t.sparse)]),
    (lambda t: 0.3 + t.dim / 200 if t.mostly_sparse else 0.1, [
        _Entry(_dense,           lambda t: t.flows and t.dense)]),
    (lambda t: 3 + t.dim / 1000 if t.mostly_sparse else 0.5, [
        _Entry(_low_rank,        lambda t: t.flows and t.dim > _LOW_RANK),
        _Entry(_diagonal,        lambda t: t.flows and t.dim > _LOW_RANK)]),
    (lambda t: 0.01 + min(t.dim / 300, 0.5 + t.dim / 1000), [
        _Entry(_tails_pulled_in, lambda t: t.flows)]),
    (lambda t: 0.3, [
        _Entry(_marginals,       lambda t: t.flows and t.dense and t.dim <= _CLUSTERED)]),
    (lambda t: 0.1, [
        _Entry(_moments,         lambda t: t.misled),
        _Entry(_flow_of_moments, lambda t: t.misled and t.flows),
        _Entry(_mixtures,        lambda t: t.clustered)]),
    (lambda t: 0.1, [
        _Entry(_learned,         lambda t: t.has_only_values and t.dim > _FEW)]),
    (lambda t: _NEARLY_EXACT, [
        _Entry(_from_values,     lambda t: t.has_only_values and t.is_continuous)]),
    (lambda t: 0.1, [
        _Entry(_independent,     lambda t: not t.flows)]),
]
# fmt: on


def _automatic(selection: ProposalSelection) -> Iterator[Candidate]:
    if selection.dim:
        traits = _Traits(selection)
        for limit, tries in _ORDER:
            for entry in tries if selection.log_ratio_variance > limit(traits) else []:
                yield from entry.candidates(selection) if entry.suits(traits) else ()
    if selection.best is None:
        yield from _independent(selection)


FAMILIES: dict[str, Callable[[ProposalSelection], Iterator[Candidate]]] = {
    "auto": _automatic,
    "gaussian": _gaussian,
    "moments": _moments,
    "diagonal": _diagonal,
    "low_rank": _low_rank,
    "sparse": _sparse,
    "dense": _dense,
    "mixture": _mixtures,
    "kde": lambda selection: iter(selection.candidates("kde", KernelDensity)),
}


def choose(
    density: Density, sample: Sample, family: str | Sequence[Candidate], rng: np.random.Generator
) -> ProposalSelection:
    """Try the candidates of a family, or those given, while the evaluations last."""
    selection = ProposalSelection(density, sample, rng)
    for tried, candidate in enumerate(FAMILIES[family](selection) if isinstance(family, str) else family):
        density.budget.report("Choosing a proposal", tried / (tried + 2))
        try:
            selection.attempt(candidate)
        except OutOfEvaluationsError:
            if selection.best is None:
                raise
            break
    return selection


def cross_fit(
    density: Density, sample: Sample, family: str | Sequence[Candidate], rng: np.random.Generator
) -> CrossFit:
    """Fit the best candidate once for each fold."""
    selection = choose(density, sample, family, rng)
    if selection.best is None:
        raise ValueError(f"proposal={family!r} cannot be fitted to these draws. Leave `proposal` out.")
    candidate, first = selection.best
    folds, is_automatic = selection.folds, family == "auto" or not isinstance(family, str)
    is_ample = is_automatic and selection.error < _AMPLE * density.budget.target(density.dim)
    if density.dim > _MAX_REFITTED or is_ample:
        # Two more fits would take three times as long, to lower the error by a fifth.
        unused = folds[:1] if candidate.needs_two_folds else [folds[0], folds[2]]
        return CrossFit(
            candidate.name,
            [first] * len(unused),
            unused,
            selection.pilot,
            candidate=candidate,
            is_automatic=is_automatic,
        )
    proposals = [first]
    for fold in (1, 2):
        density.budget.report("Fitting the proposal", fold / 3)
        proposals.append(candidate.fit(selection.training(fold, candidate.needs_two_folds)))
    return CrossFit(
        candidate.name, proposals, folds, selection.pilot, candidate.needs_two_folds, candidate, is_automatic
    )
