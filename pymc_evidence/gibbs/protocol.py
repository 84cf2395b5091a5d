"""How a model exposes closed-form full conditionals."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import is_model

State = Mapping[str, Any]
_ATTRIBUTE = "_evidence_conditionals"


@dataclass(frozen=True)
class Block:
    """The full conditional distribution of one free variable, or of several together.

    A state is a dict of the current values of all free and latent variables, on the scale on which
    they were declared.

    Parameters
    ----------
    name : str or tuple of str
        The variable's name in the model. With a tuple, values are tuples in the same order.
    draw : callable
        ``draw(state, rng)`` returns a new value, using the NumPy generator `rng`.
    logpdf : callable
        ``logpdf(value, state)`` returns the normalised log density of `value` given the rest of
        `state`. Terms for each entry are summed.
    """

    name: str | tuple[str, ...]
    draw: Callable[[State, np.random.Generator], Any]
    logpdf: Callable[[Any, State], Any]

    def __post_init__(self) -> None:
        if not (callable(self.draw) and callable(self.logpdf)):
            raise TypeError(f"`draw` and `logpdf` of block {self.name!r} must be functions.")


@dataclass(frozen=True)
class Conditionals:
    """A model's full conditionals, for `sample_gibbs` and ``method="chib"``.

    Parameters
    ----------
    blocks : sequence of Block
        Every free variable of the model belongs to exactly one. Without latent variables, Chib's
        ordinate of the last block is exact, so put the largest last.
    draw_latent : callable, optional
        ``draw_latent(state, rng)`` returns a dict of auxiliary variables that are not in the PyMC
        model, drawn jointly given the free variables.
    start : dict, optional
        Where the chains start. By default, at the model's initial point.
    vectorized : bool, default False
        Whether all the functions take and return values with one more, leading axis of
        independent states. That is much faster.
    """

    blocks: Sequence[Block]
    _: KW_ONLY
    draw_latent: Callable[[State, np.random.Generator], State] | None = None
    start: State | None = None
    vectorized: bool = False

    def __post_init__(self) -> None:
        blocks = tuple(self.blocks) if isinstance(self.blocks, Iterable) else (None,)
        if not all(isinstance(block, Block) for block in blocks):
            raise TypeError("`blocks` must be a list of `pymc_evidence.Block`.")
        object.__setattr__(self, "blocks", blocks)

    def attach(self, model: pm.Model) -> None:
        """Store these conditionals on a model, so that they need not be passed each time.

        Parameters
        ----------
        model : pymc.Model
            The model that they belong to.
        """
        if not is_model(model):
            raise TypeError(f"`model` must be a PyMC model, not {type(model).__name__}.")
        setattr(model, _ATTRIBUTE, self)


@dataclass(frozen=True, kw_only=True)
class CompiledConditionals(Conditionals):
    """Conditionals whose sweeps are so cheap that Python's calls would be most of their time.

    `sweeps(states, count, rng)` returns the states after each sweep, as (sweep, chain, ...). They are those
    that the blocks draw from the same generator.
    """

    sweeps: Callable[[State, int, np.random.Generator], dict[str, Array]]


def attached(model: pm.Model) -> Conditionals | None:
    """Return the conditionals stored on a model."""
    return vars(model).get(_ATTRIBUTE)


def conditionals_for(model: pm.Model, given: object) -> Conditionals:
    """Return the conditionals that were passed, or else those attached."""
    found = attached(model) if given is None else given
    if found is None:
        raise ValueError(
            'This model has no full conditionals. Use `pm.sample()` with method="bridge", which needs '
            "none, or describe them with `pymc_evidence.Conditionals` and pass `conditionals=` (see "
            "docs/conditionals.md)."
        )
    if not isinstance(found, Conditionals):
        raise TypeError(f"`conditionals` must be a `pymc_evidence.Conditionals`, not {type(found).__name__}.")
    return found
