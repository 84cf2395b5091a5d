"""Checks that the draws are a converged sample of this very model's posterior.

They are split R-hat, the effective sample size and divergences, as in ArviZ; a comparison with the log
density that the sampler stored; and the test of Stein's identities in `stein`.

We use the plain split R-hat, without rank normalisation. It is a fraction of the cost, and its limit is loose
since bridge sampling needs only a rough convergence.

References
----------
Vehtari and others (2021). Rank-normalization, folding, and localization: an improved R-hat for assessing
    convergence of MCMC. Bayesian Analysis 16.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import compress

import numpy as np

from pymc_evidence._core.arrays import BLOCK, Array, Density, Sample, SamplerRecord
from pymc_evidence._core.findings import ErrorKind, ErrorPart, Findings
from pymc_evidence._core.parallel import chunks
from pymc_evidence._core.statistics import ess_mean, heavy_tailed
from pymc_evidence._core.text import listed
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.diagnostics.stein import check_gradients
from pymc_evidence._warnings import ConvergenceWarning, EvidenceWarning, MismatchWarning

# The ESS is computed for the log density, some hyperparameters, and the coordinates with the worst R-hat.
_ESS_HYPER, _ESS_WORST = 32, 8
_OUTLYING_CHAIN = 0.7  # of the largest distance from the median chain, beyond which a chain is named


def check_draws(density: Density, sample: Sample, record: SamplerRecord) -> Findings:
    """Run every check of a sample."""
    convergence, unconverged = check_chains(density, sample, record.chain_names, record.labels)
    warnings = check_stored_logp(record)
    warnings += unconverged or check_gradients(density, sample, record.labels, stored_logp_matches(record))
    warnings += check_divergences(record.divergent)
    count = len(sample.x)
    diagnostics = {
        "chains": sample.chains,
        "draws": count + record.skipped,
        **convergence,
        "divergences": 0 if record.divergent is None else int(record.divergent.sum()),
    }
    if record.skipped:
        diagnostics["draws_evaluated"] = count
    on_boundary = 0 if sample.on_boundary is None else int(sample.on_boundary.sum())
    findings = Findings(warnings=tuple(warnings), diagnostics=diagnostics)
    return findings + check_rounding(sample, record) + check_boundary(on_boundary, count)


def stored_logp_matches(record: SamplerRecord) -> bool:
    """Tell whether the sampler stored this very model's log density, so that any fault is the sampler's."""
    return record.is_of_this_density or (record.stored_logp is not None and not check_stored_logp(record))


def may_miss_tails(density: Density, sample: Sample, findings: Findings, funnel_depth: float) -> bool:
    """Tell whether draws that pass the checks may still under-represent a tail, or the neck of a funnel."""
    # Samplers give no sign that they visit heavy tails too seldom.
    has_heavy_tails = len(heavy_tailed(sample.x[:, density.hyper], limits.HEAVY_KURTOSIS)) > 0
    mixed_badly = findings.diagnostics["divergences"] or findings.diagnostics["ess"] < limits.AMPLE_ESS
    return bool(mixed_badly or has_heavy_tails or funnel_depth >= limits.FUNNEL)


def check_rounding(sample: Sample, record: SamplerRecord) -> Findings:
    """Add the rounding error of the log density to the error."""
    rounding = record.precision * abs(float(np.median(sample.logp)))
    return Findings(errors=(ErrorPart(ErrorKind.ROUNDING, rounding),))


def check_boundary(on_boundary: int, count: int) -> Findings:
    """Report the draws that were rounded onto a boundary."""
    note = f"{on_boundary} draws were rounded onto a boundary of their support. The estimate allows for them."
    warning = ConvergenceWarning(
        f"{on_boundary} of {count} draws were rounded onto a boundary, where the sampler cannot have been "
        "accurate either. Do not use the estimate. Use a prior that keeps further from the boundary."
    )
    return Findings(
        notes=(note,) if on_boundary else (),
        warnings=(warning,) if on_boundary > limits.MAX_BOUNDARY_SHARE * count else (),
        diagnostics={"boundary_draws": on_boundary},
    )


def check_stored_logp(record: SamplerRecord) -> list[EvidenceWarning]:
    """Compare the log density that NUTS stored with the model's. A constant difference does no harm."""
    if record.stored_logp is None:
        return []
    logp, stored, chain_of = record.stored_logp
    chains = np.unique(chain_of)
    rows_by_chain = [chain_of == chain for chain in chains]
    tolerance = limits.MAX_LOGP_GAP + limits.LOGP_ROUNDING * np.abs(logp)

    # NumPyro stores the potential energy, with the opposite sign.
    by_sign = [_departures(logp - sign * stored, tolerance, rows_by_chain) for sign in (1, -1)]
    departure, in_tolerances = min(by_sign, key=lambda found: np.log1p(found[1]).sum())
    differs = in_tolerances > 1
    if not differs.any():
        return []
    if differs.all():
        text = (
            "The log density stored with the draws differs from this model's, by about "
            f"{np.median(departure):.2g} from draw to draw. A prior, the likelihood or the data have changed "
            "since sampling, so do not use the estimate. Sample this model again."
        )
    else:
        names = name_chains([record.chain_names[chain] for chain in chains[differs]])
        text = (
            f"The log density stored with {names} differs from this model's, though the others agree with "
            "it. The chains were fitted to different data or models, as after multiple imputation, so do not "
            "use the estimate. Compute a marginal likelihood for each data set, from its own model and "
            "chains."
        )
    return [MismatchWarning(text)]


def _departures(difference: Array, tolerance: Array, chains: list[Array]) -> tuple[Array, Array]:
    """Return how far most of each chain departs from a constant difference: plainly, and in tolerances."""

    def high_quantile(values: Array) -> float:
        return float(np.quantile(values, limits.AGREEING_SHARE))

    # The constant is that of the steadiest chain. One that rounds coarsely is not steady.
    unsteadiness = [
        high_quantile(np.abs(difference[rows] - np.median(difference[rows])) + tolerance[rows])
        for rows in chains
    ]
    departure = np.abs(difference - np.median(difference[chains[np.argmin(unsteadiness)]]))
    return (
        np.array([high_quantile(departure[rows]) for rows in chains]),
        np.array([high_quantile(departure[rows] / tolerance[rows]) for rows in chains]),
    )


def _split_r_hat(sample: Sample, columns: Array) -> tuple[Array, Array]:
    """Return sqrt((n - 1) / n + B / W) for each column, and the means of the half chains of n draws.

    B is the variance of those means, and W the mean of the half chains' variances.
    """
    # This equals ArviZ's split R-hat, which takes 12 times as long: 0.5 s for 2,000 parameters.
    n = len(sample.x) // sample.chains // 2
    halves = sample.by_chain(columns)[:, : 2 * n].reshape(2 * sample.chains, n, -1)
    means = halves.mean(axis=1)
    between, within = means.var(axis=0, ddof=1), halves.var(axis=1, ddof=1).mean(axis=0)
    return np.sqrt((n - 1) / n + np.nan_to_num(between / within, posinf=1e12)), means


def check_chains(
    density: Density, sample: Sample, names: tuple[Hashable, ...], labels: Callable[[], list[str]]
) -> tuple[dict[str, float], list[EvidenceWarning]]:
    """Return the largest split R-hat and the smallest effective sample size, with warnings."""
    blocks = [sample.logp[:, None], *(sample.x[:, c] for c in chunks(density.dim, BLOCK // len(sample.x)))]
    by_block = [_split_r_hat(sample, block) for block in blocks]
    r_hat, means = (np.concatenate(parts, axis=-1) for parts in zip(*by_block, strict=True))
    worst = int(r_hat.argmax())

    watched = np.unique([*density.hyper[:_ESS_HYPER], *np.argsort(-r_hat[1:])[:_ESS_WORST]]).astype(int)
    # A label that seldom changes mixes slowly by nature, and carries little of the variance.
    watched = np.setdiff1d(watched, density.discrete)
    ess = min(ess_mean(sample.by_chain(series)) for series in [sample.logp, *sample.x[:, watched].T])

    warnings: list[EvidenceWarning] = []
    if r_hat[worst] > limits.MAX_R_HAT:
        where = repr(labels()[worst - 1]) if worst else "the log density"
        who = _who_disagrees(means[:, worst].reshape(sample.chains, 2), names)
        warnings.append(
            ConvergenceWarning(
                f"{who}: R-hat is {r_hat[worst]:.3f} for {where} (limit {limits.MAX_R_HAT}). A chain is "
                "stuck or in a mode of its own, so do not use the estimate. Sample again with more tuning or "
                "better initial values, or reparameterise."
            )
        )
    elif ess < limits.MIN_ESS:
        warnings.append(
            ConvergenceWarning(
                f"The effective sample size is only about {ess:.0f} (at least {limits.MIN_ESS:.0f} is "
                "needed). That is too small to estimate an error, so do not use the estimate. Run longer "
                "chains."
            )
        )
    return {"r_hat": float(r_hat[worst]), "ess": ess}, warnings


def _who_disagrees(half_means: Array, names: Sequence[Hashable]) -> str:
    """Say that the chains disagree, and name those that lie furthest out unless that is most of them."""
    distance = np.abs(half_means - np.median(half_means)).max(axis=1)
    furthest = list(compress(names, distance >= _OUTLYING_CHAIN * distance.max()))
    if len(names) == 1:
        return f"The halves of {name_chains(furthest)} disagree"
    if 2 * len(furthest) > len(names):
        return "The chains disagree"
    return f"The chains disagree, above all {name_chains(furthest)}"


def name_chains(names: Sequence[Hashable]) -> str:
    """Name some chains in a sentence."""
    return f"{'chains' if len(names) > 1 else 'chain'} {listed(names)}"


def check_divergences(divergent: Array | None) -> list[EvidenceWarning]:
    """Warn if the sampler was kept out of a part of the posterior often enough to matter."""
    if divergent is None or divergent.mean() <= limits.MAX_DIVERGENT_SHARE:
        return []
    return [
        ConvergenceWarning(
            f"{divergent.sum():.0f} of {len(divergent)} transitions diverged, so the draws probably miss a "
            "part of the posterior. The estimate leaves that out, so do not use it. Reparameterise, or raise "
            "`target_accept`."
        )
    ]
