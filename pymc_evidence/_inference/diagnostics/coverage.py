"""The coverage check's verdicts: how much posterior mass a sample has missed, and what to say of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_evidence._core.arrays import Array, Sample, SamplerRecord
from pymc_evidence._core.findings import ErrorKind, ErrorPart, Findings
from pymc_evidence._core.text import quoted
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.diagnostics.draws import name_chains
from pymc_evidence._warnings import (
    ApproximationWarning,
    ConvergenceWarning,
    EvidenceWarning,
    IncompleteDrawsWarning,
    PriorWarning,
)

BEYOND_FLOATS = (
    "Some of its mass lies so far out that floating point cannot hold the values. Use a less vague prior."
)
GUESSED_STARTS = "the search for other modes started only from around zero and the draws there."
_MIN_PRINTED = 0.0005  # a smaller share would be printed as none
_FAR_BELOW = 3.0  # in log density, under the lowest of thousands of sound draws
_STUCK = 0.5  # of the largest region's mass. A chain whose regions hold less on average is stuck.
_AUTOCORRELATION_TIME = 4  # of the fallback sampler's draws, roughly


def check_unsampled(
    share: float, unfinished: bool, remedy: str, limit: float = limits.NEGLIGIBLE_SHARE
) -> Findings:
    """Add to the error the mass that a search found and no sample includes, relative to what is included."""
    if unfinished:
        size = "whose mass could not be measured"
    else:
        size = f"with about {share:.2g} times the mass of the draws"
    warning = ConvergenceWarning(
        f"The posterior has another mode, which no chain visited, {size}. The estimate leaves it out, so do "
        f"not use it. {remedy}"
    )
    error = ErrorPart(ErrorKind.UNSAMPLED_MODES, float(np.log1p(share)))
    return Findings(warnings=(warning,) if unfinished or share > limit else (), errors=(error,))


def check_scattered(share: float) -> Findings:
    """Add to the error the mass that lies in more modes than a search can integrate."""
    warning = ConvergenceWarning(
        "Many parameters each have another mode, which the draws seldom or never visit. Together those add "
        f"about {share:.2g} to the log marginal likelihood. The estimate leaves that out, so do not use it. "
        "Integrate these parameters out, or give them priors that keep one mode."
    )
    warnings = (warning,) if share > limits.MAX_MISSED_SHARE else ()
    return Findings(warnings=warnings, errors=(ErrorPart(ErrorKind.UNSAMPLED_MODES, share),))


def check_unvisited(share: float) -> Findings:
    """Add to the error the mass at integer solutions that the draws miss, relative to what they include."""
    warning = ConvergenceWarning(
        "Its solutions in whole numbers lie far apart, and a fresh search found some that the sampler never "
        f"reached, with about {share:.2g} times the mass of the others. Do not use the estimate. Test an "
        "interval instead, or each solution by itself."
    )
    warnings = (warning,) if share > limits.MAX_MISSED_SHARE else ()
    return Findings(warnings=warnings, errors=(ErrorPart(ErrorKind.UNSAMPLED_MODES, float(np.log1p(share))),))


def infinite_evidence(label: str, sign: int) -> Findings:
    """Warn of a marginal posterior that does not fall off toward one end of a coordinate."""
    warning = PriorWarning(
        f"The posterior of {label!r} does not fall off toward its {'upper' if sign > 0 else 'lower'} limit, "
        "as far as it can be computed. So the marginal likelihood is probably infinite. Do not use the "
        "estimate, which only shows where the draws end. Equal observations or a perfect fit do this to a "
        "scale, and separated data to a coefficient with a flat prior. Give it a prior that keeps off that "
        "limit, or model the rounding of the data."
    )
    return Findings(warnings=(warning,))


def note_search_limits(starts: int, undrawable: Sequence[str]) -> Findings:
    """Say what held the search for modes back."""
    notes = []
    if starts < limits.FEW_STARTS:
        notes.append(f"The log density is expensive, so the search for other modes had only {starts} starts.")
    if undrawable:
        notes.append(f"The prior of {quoted(undrawable)} cannot be drawn from, so {GUESSED_STARTS}")
    return Findings(notes=tuple(notes))


@dataclass(frozen=True)
class Shortfall:
    """The posterior mass that the user's draws miss or under-represent, as a lower bound on its share."""

    share: float
    in_tails: float  # the part that lies beyond the range of their draws
    column: int  # the coordinate that best tells where it is
    points: Array  # of the fallback sampler, from the place with the largest shortfall
    stuck: tuple[int, ...]  # the chains that lie where there is little mass


def find_shortfall(fitted: Sample, fresh: Sample, fitted_regions: Array, fresh_regions: Array) -> Shortfall:
    """Compare the user's draws with the fallback sampler's, given the region of each draw."""
    # A draw far below all the fresh ones lies where there is no mass, whichever region is nearest.
    nowhere = fresh_regions.max() + 1
    is_far_below = fitted.logp < fresh.logp.min() - _FAR_BELOW
    fitted_regions = np.where(is_far_below, nowhere, np.minimum(fitted_regions, nowhere))
    mass = np.bincount(fresh_regions, minlength=nowhere + 1) / len(fresh_regions)
    seen = np.bincount(fitted_regions, minlength=nowhere + 1) / len(fitted_regions)
    mass_by_chain = mass[fitted.by_chain(fitted_regions)].mean(axis=1)
    stuck = tuple(np.flatnonzero(mass_by_chain < _STUCK * mass.max()).tolist())

    # Within the regions that they visit, find the tail in which most fresh draws lie beyond the fit's.
    usual = fitted.x[fitted_regions < nowhere]
    usual = usual if len(usual) else fitted.x
    in_visited_region = seen[fresh_regions] > 0
    beyond = np.stack([fresh.x < usual.min(axis=0), fresh.x > usual.max(axis=0)]) & in_visited_region[:, None]
    end, column = np.unravel_index(beyond.sum(axis=1).argmax(), (2, fresh.x.shape[1]))
    in_tail = beyond[end, :, column]

    deficit = (mass - seen).clip(0)
    tail_by_region = np.bincount(fresh_regions[in_tail], minlength=nowhere + 1) / len(in_tail)
    # A region's deficit and its part of the tail may be the same mass.
    share = lower_bound(np.maximum(deficit, tail_by_region).sum(), fresh)
    in_tails = lower_bound(in_tail.mean(), fresh)
    if in_tails >= lower_bound(deficit.sum(), fresh):
        return Shortfall(share, in_tails, int(column), fresh.x[in_tail], stuck)
    worst = int((mass - seen).argmax())
    points, others = fresh.x[fresh_regions == worst], fitted.x[fitted_regions != worst]
    separation = np.abs(points.mean(axis=0) - others.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    return Shortfall(share, in_tails, int(separation.argmax()), points, stuck)


def lower_bound(share: float, sample: Sample) -> float:
    """Take two binomial standard errors off a share of the fallback sampler's draws."""
    share = min(share, 1.0)
    return max(0.0, share - 2 * float(np.sqrt(_AUTOCORRELATION_TIME * share * (1 - share) / len(sample.x))))


def report_shortfall(
    shortfall: Shortfall, place: str, record: SamplerRecord, faults: Sequence[EvidenceWarning], is_mode: bool
) -> Findings:
    """Tell the user what their draws under-represent. `is_mode` says that a search found it, not a tail."""
    if not record.is_users:
        return Findings()
    found = Findings(diagnostics={"missed_mass": shortfall.share})
    amount = f"{shortfall.share:.1%} or more" if shortfall.share < 1 - _MIN_PRINTED else "nearly all"
    text = f"Your draws miss or under-represent {amount} of the posterior mass, most of it where {place}."
    if not (faults or is_mode):
        note = f"{text} The estimate includes it, but summaries of the draws do not."
        return found + Findings(notes=(note,) if shortfall.share > limits.NOTED_MISSED_SHARE else ())
    if shortfall.share < _MIN_PRINTED:
        text = "Your draws failed a check, though they reach the whole posterior."
    parts = [text]
    if shortfall.stuck:
        names = name_chains([record.chain_names[chain] for chain in shortfall.stuck])
        every = len(shortfall.stuck) == len(record.chain_names) > 1
        parts.append(f"Most of the mass lies away from {'every chain' if every else names}.")
    # Only what happened still holds of each fault, and not its verdict or remedy.
    parts += [str(fault).partition(". ")[0].partition(", so ")[0] + "." for fault in faults]
    parts.append(
        "The posterior was sampled again by the fallback sampler, and the estimate rests on its draws, which "
        "`compute_evidence` returns as `result.draws`. This warning does not make the estimate unreliable, "
        "but summaries of your draws may be wrong."
    )
    return found + Findings(warnings=(IncompleteDrawsWarning(" ".join(parts)),))


def check_uncomputed(undecided: float, beyond: float = 0.0) -> Findings:
    """Add to the error the shares of a hypothesis's mass that could not be computed, and warn if large.

    At `undecided` points it is not known whether it holds. Mass `beyond` lies where floating point ends.
    """
    warnings = []
    if undecided > limits.MAX_MISSED_SHARE:
        warnings.append(
            f"At about {undecided:.0%} of the points it cannot be told whether the hypothesis holds: a side "
            "is not a number, both sides round to one value, or its equalities cannot be solved. Do not use "
            "the estimate. Add the conditions under which it is defined, or state it on the scale of the "
            "parameters."
        )
    if beyond > limits.MAX_MISSED_SHARE:
        warnings.append(f"{BEYOND_FLOATS} Until then, do not use the estimate.")
    return Findings(
        warnings=tuple(map(ApproximationWarning, warnings)),
        errors=(ErrorPart(ErrorKind.UNCOMPUTED_POINTS, undecided + beyond),),
    )
