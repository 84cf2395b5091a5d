"""Find the symmetries of a logp, by evaluating it at relabelled and negated points.

A candidate must leave the log density as it is at the draws, and also at points spread over the prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_evidence._core.arrays import BLOCK, Array, Density
from pymc_evidence._core.parallel import chunks
from pymc_evidence._model.reading.space import Space
from pymc_evidence._model.reparameterisation.relabelling import (
    Relabelling,
    Values,
    candidate_relabellings,
    part_names,
)
from pymc_evidence._model.reparameterisation.signs import sign_candidates
from pymc_evidence._model.reparameterisation.symmetry import ALIGNED_DRAWS, Symmetry, has_separate_images

_PROBED = 1000, 200  # draws at which a symmetry has to hold: as a rule, and where the density is expensive
_WITNESSES = 16  # points at which each candidate is tried; those that pass are then tried at all
_FAR_POINTS = 1000, 100  # more than a search has starts: as a rule, and where the density is expensive
# Far out, rounding passes for asymmetry: on a log or a logit scale, and below the draws' log density.
_EXACT_REACH, _DEEPEST = 20.0, 1e5
_FAR_GAP = 1e-4  # relative to the log density
_RANGE_POINTS = 200  # enough to show the range of a label or a share


@dataclass(frozen=True)
class _FarPoints:
    """Points spread over the prior.

    If a symmetry fails there, its reduction may lose a mode, or count two.
    """

    space: Space
    density: Density
    x: Array
    logp: Array
    lowest: float  # the log density below which a point tells nothing

    @classmethod
    def choose(cls, space: Space, density: Density, spread: Array, draw: Array) -> "_FarPoints":
        x = spread[: density.affordable(*_FAR_POINTS)].copy()
        for variable in (v for v in space.variables if v.transform is not None):
            x[:, variable.place] = x[:, variable.place].clip(-_EXACT_REACH, _EXACT_REACH)
        return cls(space, density, x, density.logp(x), float(density.logp(draw[None])[0]) - _DEEPEST)

    def only(self, rows: Array) -> "_FarPoints":
        return replace(self, x=self.x[rows], logp=self.logp[rows])

    def breaking(self, change: Callable[[Values], Values]) -> Array:
        """Return the rows at which a change alters the density."""
        images = self.space.unconstrain(change(self.space.constrain(self.x)))
        other = self.density.logp(images)
        top = np.maximum(self.logp, other)
        telling = np.isfinite(images).all(axis=1) & (top > self.lowest)
        return np.flatnonzero(telling & ~(np.abs(other - self.logp) < _FAR_GAP * (100 + np.abs(top))))


def find_symmetries(
    space: Space, density: Density, draws: Array, spread: Callable[[Array], Array], scattered: bool
) -> tuple[Symmetry, ...]:
    """Return independent symmetries, each on the fewest variables.

    They hold at many of the `draws`, and at the points that `spread` makes of those to cover the prior.
    Changes of sign are also looked for among `scattered` entries, and not only along whole axes.
    """
    x = draws[:: 1 + len(draws) // density.affordable(*_PROBED)]
    search = partial(_search, space, density, x, draws[:: 1 + len(draws) // ALIGNED_DRAWS], scattered)
    found = search(None)
    if not found:
        return ()
    far = _FarPoints.choose(space, density, spread(x), x[0])
    broken = np.concatenate([far.breaking(partial(_random_images, s))[:_WITNESSES] for s in found])
    if not len(broken):
        return found
    # One that holds only near the draws may hide a true one of more variables. With two distant groups of
    # equal size, a mixture's weights can be swapped without its means.
    found = search(far.only(np.unique(broken)))
    return tuple(s for s in found if not len(far.breaking(partial(_random_images, s))))


def _search(
    space: Space, density: Density, x: Array, aligned: Array, scattered: bool, far: _FarPoints | None
) -> tuple[Symmetry, ...]:
    """Return the symmetries that hold at the draws `x`, and at a few `far` points.

    The `aligned` draws are those by which a reduction will be judged. They are not evaluated.
    """
    values = space.constrain(x)
    rows = np.linspace(0, len(next(iter(values.values()))) - 1, _WITNESSES).astype(int)
    witnesses = {name: v[rows] for name, v in values.items()}
    proved = partial(_proved, space, density, witnesses, far)
    thinned = {name: v[:: 1 + len(v) // _RANGE_POINTS] for name, v in values.items()}
    changes = candidate_relabellings(space, thinned)
    if np.isfinite(density.budget.planned_evaluations):
        # Where calls are counted, none are spent on proving what would not be reduced.
        judged = space.constrain(aligned)
        changes = [change for change in changes if has_separate_images(_as_symmetry(change), judged)]
    changes = proved(changes)
    found: list[Symmetry] = []
    for swap in _finest_first([c for c in changes if len(c.members) == 2], witnesses, proved):
        found = _with_swap(found, swap)
    found = [replace(symmetry, doubly_permuted=_tangled(found)) for symmetry in found]
    for flip in (c for c in changes if len(c.members) == 1):
        found = _with_flip(found, flip)
    found = [replace(symmetry, is_integer=_is_integer(space, symmetry)) for symmetry in found]
    kept = [
        s for s in found if _ties_can_be_counted(s, found) and _holds_throughout(space, density, s, values)
    ]
    if not scattered:
        return tuple(kept)
    taken = [name for symmetry in found if len(symmetry.members) > 1 for name in symmetry.names]
    candidates = [
        s for s in sign_candidates(space, density, x, taken) if proved([Relabelling(s.signed, 1, (0,))])
    ]
    names = {name for symmetry in candidates for name in symmetry.names}
    # They take the place of the changes of sign that were found in the same variables, if they are more.
    others = [symmetry for symmetry in kept if names.isdisjoint(symmetry.names)]
    if len(others) + len(candidates) > len(kept) and all(
        _holds_throughout(space, density, s, values) for s in candidates
    ):
        return (*others, *candidates)
    return tuple(kept)


def _as_symmetry(change: Relabelling) -> Symmetry:
    return Symmetry(
        change.parts, change.size, change.members, change.parts if len(change.members) == 1 else ()
    )


def _random_images(symmetry: Symmetry, values: Values) -> Values:
    if len(symmetry.members) > 1:
        return symmetry.shuffle(values, np.random.default_rng(0))
    # A lone change of sign has only one other image.
    choice = np.zeros((len(values[symmetry.names[0]]), 1), int)
    return symmetry.relabel(values, choice, np.full(choice.shape, -1))


def _is_integer(space: Space, symmetry: Symmetry) -> bool:
    return set(part_names(symmetry.parts)) <= {v.name for v in space.variables if v.discrete}


def _ties_can_be_counted(symmetry: Symmetry, found: list[Symmetry]) -> bool:
    """Tell whether members that look alike are alike. Labels, or another symmetry, could set them apart."""
    names = set(part_names(symmetry.parts))
    others = [s for s in found if s.parts != symmetry.parts and names.intersection(part_names(s.parts))]
    return not (symmetry.is_integer and (others or any(part.kind == "labels" for part in symmetry.parts)))


def _proved(
    space: Space, density: Density, witnesses: Values, far: _FarPoints | None, changes: list[Relabelling]
) -> list[Relabelling]:
    """Return the changes that hold at all the witnesses. The first alone rules out nearly all the others."""
    changes = _unchanged(space, density, changes, {name: v[:1] for name, v in witnesses.items()})
    changes = _unchanged(space, density, changes, witnesses)
    return [change for change in changes if far is None or not len(far.breaking(change))]


def _finest_first(
    swaps: list[Relabelling], witnesses: Values, proved: Callable[[list[Relabelling]], list[Relabelling]]
) -> list[Relabelling]:
    """Break up the swaps that hold within each row of a matrix, and put those first.

    They make the most images. Among them, the ones that lead far come first.
    """
    by_row = {}
    for swap in swaps:
        each = swap.by_group(witnesses)
        if each and proved(each[:1]) and proved(each) == each:
            by_row[swap] = each
    furthest_first = sorted(by_row, key=lambda swap: -_distance(swap, witnesses))
    return [
        *(change for swap in furthest_first for change in by_row[swap]),
        *(s for s in swaps if s not in by_row),
    ]


def _tangled(symmetries: list[Symmetry]) -> frozenset[str]:
    """Return the variables that are permuted in more than one way."""
    parts = {part for symmetry in symmetries for part in symmetry.parts}
    axes = [(name, part.axis) for part in parts for name in part.names]
    along_two_axes = {name for name, axis in axes if any(n == name and a != axis for n, a in axes)}
    listed = {name for part in parts if part.kind == "list" for name in part.names}
    return frozenset(along_two_axes | {name for name in listed if axes.count((name, 0)) > 1})


def _distance(change: Relabelling, values: Values) -> float:
    """Return how far a change takes the points, in their standard deviations."""
    moved, names = change(values), part_names(change.parts)
    return max(
        np.max(np.abs(moved[n] - values[n]).mean(axis=0) / (values[n].std(axis=0) + 1e-300)) for n in names
    )


def _holds_throughout(space: Space, density: Density, symmetry: Symmetry, values: Values) -> bool:
    """Try a random image of every point, since a boundary that few come near can break a symmetry."""
    logp = density.logp(space.unconstrain(values))
    gaps = np.abs(density.logp(space.unconstrain(_random_images(symmetry, values))) - logp)
    return bool((gaps < 1e-4 * (10 + np.abs(logp)))[np.isfinite(logp)].all())


def _unchanged(
    space: Space, density: Density, changes: list[Relabelling], values: Values
) -> list[Relabelling]:
    """Return the changes that leave the density as it is at some points."""
    if not changes:
        return []
    logp, kept = density.logp(space.unconstrain(values)), []
    single = any(v.rv.type.dtype == "float32" for v in space.variables)
    for part in chunks(len(changes), BLOCK // (len(logp) * space.dim)):
        moved = [change(values) for change in changes[part]]
        x = space.unconstrain({name: np.concatenate([m[name] for m in moved]) for name in values})
        valid, found = np.isfinite(x).all(axis=1), np.full(len(x), -np.inf)
        if valid.any():
            found[valid] = density.logp(x[valid])
        same = np.abs(found.reshape(len(moved), -1) - logp) < (1e-5 if single else 1e-9) * (10 + np.abs(logp))
        kept += [change for change, holds in zip(changes[part], same.all(axis=1), strict=True) if holds]
    return kept


def _share_entries(symmetry: Symmetry, change: Relabelling) -> bool:
    if set(symmetry.parts) & set(change.parts):
        return bool(set(symmetry.members) & set(change.members))
    pairs = [(a, b) for a in symmetry.parts for b in change.parts if set(a.names) & set(b.names)]
    return any(
        {a.names[m] for m in symmetry.members} & {b.names[m] for m in change.members}
        if a.kind == b.kind == "list"
        # A swap within one row commutes only with swaps within the others.
        else (a.group, b.group) != (None, None) and (a.axis != b.axis or None in (a.group, b.group))
        for a, b in pairs
    )


def _with_swap(found: list[Symmetry], change: Relabelling) -> list[Symmetry]:
    touched = [s for s in found if _share_entries(s, change)]
    if any(s.parts != change.parts for s in touched):
        return found
    members = tuple(sorted({*change.members, *(m for s in touched for m in s.members)}))
    return [*(s for s in found if s not in touched), Symmetry(change.parts, change.size, members)]


def _with_flip(found: list[Symmetry], change: Relabelling) -> list[Symmetry]:
    """Give the sign to the symmetry that permutes those entries, or else to one of its own."""
    related = [s for s in found if set(part_names(s.parts)) & set(part_names(change.parts))]
    if any(
        s.doubly_permuted.intersection(part_names(change.parts)) or not set(change.parts) <= set(s.parts)
        for s in related
    ):
        return found
    for symmetry in related:
        if change.members[0] in symmetry.members:
            return [replace(s, signed=s.signed or change.parts) if s is symmetry else s for s in found]
    return [*found, Symmetry(change.parts, change.size, change.members, change.parts)]
