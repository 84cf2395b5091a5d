"""Every number that decides a verdict. docs/algorithms.md explains the checks that use them.

References
----------
Vehtari and others (2021). Rank-normalization, folding, and localization: an improved R-hat for assessing
    convergence of MCMC. Bayesian Analysis 16.
Vehtari and others (2024). Pareto smoothed importance sampling. JMLR 25.
Micaletto and Vehtari (2025). Bridge sampling diagnostics. arXiv 2508.14487.
Micaletto (2026). Overlap, not moments: finite-sample theory for bridge sampling. arXiv 2610.17403.
"""

from math import log

# Posterior draws.
MAX_R_HAT = 1.1  # Gelman and Rubin's. Chains that disagree less still give a sound bridge.
MIN_ESS = 40.0  # fewer effective draws cannot estimate their own autocorrelation
MAX_DIVERGENT_SHARE = 0.01  # below it, the mass that divergences hide is small enough to be filled in
MAX_BOUNDARY_SHARE = 0.2  # of draws rounded onto a boundary, near which the sampler's arithmetic fails too
MAX_LOGP_GAP = 0.005  # between the sampler's log density and the model's; single precision stays below it
LOGP_ROUNDING = 1e-6  # relative, and allowed in addition: some ten steps of single precision
AGREEING_SHARE = 0.8  # of a chain's draws that must be within that gap; a few may have lost digits
FALSE_ALARM = 1e-7  # the probability that true draws fail the test of Stein's identities

# Signs that a sampler had difficulty, so that the tails of its draws are checked.
AMPLE_ESS = 400.0  # what Vehtari and others (2021) ask of four chains
HEAVY_KURTOSIS = 3.8  # a normal's 3, and ten standard errors of it in 4,000 draws
FUNNEL = 0.2  # the standard deviation of a log scale, below which it gives a sampler no trouble

# Variances of log(p / q) under p.
GOOD_PROPOSAL = 1.0  # below it half of all independence moves are accepted, so that no particle can be stuck
POOR_PROPOSAL = 4.0  # above it, moves in the proposal's base space mix slowly

# Shares of the posterior mass.
NEGLIGIBLE_SHARE = 0.002  # up to this, what a search finds is added to the error and not sampled
NOTED_MISSED_SHARE = 0.01  # less hardly changes a summary of the draws
MAX_MISSED_SHARE = 0.02  # what the last of several independent searches may still find
FEW_STARTS = 16  # with fewer, even a mode whose basin is a tenth of the prior is often missed

# What a search takes for a mode. A barrier is the drop of log density between two modes.
MODE_BARRIER = 1.0  # the least that keeps a sampler from crossing
MIN_BARRIER = 0.1  # more than a stalled optimiser leaves, between two ends that count as distinct modes
MINOR_MODE = log(1e-4)  # of the known mass. A smaller mode is not sampled: twenty are `NEGLIGIBLE_SHARE`.
NEGLIGIBLE = 12.0  # below the largest region in log mass, which is more than a rough estimate errs by
RISING_LOG_MASS = 1.0  # a gain in one round that is more than the noise of a rough estimate
UNVISITED = 10.0  # a place is unvisited if this many draws are expected there, and it has so many times fewer
UNDERREPRESENTED = 2.0  # a region's share of the mass over its share of the draws, beyond what noise explains

# Differences of log(p / q).
OUTLYING_LOG_RATIO = 1.0  # above its usual range at the draws: such a point is outside what they cover
LOOSE_LOG_RATIO = 3.0  # of that limit over the log integral: beyond it a mode could hide under the proposal
DISJOINT_LOG_RATIO = 24.0  # of its median over the log integral: the two samples no longer meet

# Between two runs of the fallback sampler, or two rounds of one, in standard errors. The moments and the
# spreading are the largest over many coordinates, and so have wider limits.
MAX_INTEGRAL_GAP = 2.5
MAX_MOMENT_GAP = 4.5
MAX_SPREADING = 5.0
EXTREME = 0.005  # the share of the particles at either end, beyond which others count as spreading
IMPRECISE_AGREEMENT = 0.1  # an error of their difference at which both could miss a quarter of the mass
# Rounds in a row that must change nothing. Once mass has turned up, the rest of it comes slowly.
STABLE_ROUNDS, STABLE_ROUNDS_MULTIMODAL = 2, 3
MAX_BURN_IN_BIAS = 0.5  # in standard errors, so that it adds an eighth to the error

# Beyond these the standard error of a bridge is itself unreliable (Micaletto, 2026).
MIN_OVERLAP = 30.0
MAX_MCSE = 0.3
USEFUL_MCSE = 0.04  # above it the default budget rises

# Importance weights. The relative ESS is their effective sample size over their number.
MAX_PARETO_K = 0.7  # beyond it no practical number of draws converges (Vehtari and others, 2024)
MIN_WEIGHT_ESS = 50.0  # fewer cannot estimate their own variance
MIN_RELATIVE_ESS = 0.2  # for weights that no posterior draws can check
HIGH_RELATIVE_ESS = 0.6  # above it, the shape of their tail says little

# Reweighting of a fit to a neighbouring prior.
REWEIGHTED_PARETO_K = 0.55  # about where the weights' variance becomes infinite
REWEIGHTED_ERROR = 2.0  # in multiples of the usual error

# Leave-one-out weights. ArviZ's limit for k is 0.7, but a standard error needs a finite variance too.
MAX_LOO_PARETO_K = 0.5
# Above this the third moment is infinite, and since k is an estimate the variance may be. Such an observation
# is integrated again where that is cheap.
DOUBTFUL_PARETO_K = 1 / 3
EVEN_RELATIVE_ESS = 0.9  # above it, smoothing changes nothing

# Disagreements, in standard errors. They are wide since the errors are estimates too.
MAX_RATIO_DISCREPANCY = 5.0
MAX_CAPPED_DISCREPANCY = 3.5  # the same, where `max_evaluations` has halved the test's power or worse
MAX_COORDINATE_DISCREPANCY = 7.0  # the largest of some ninety
MAX_BRIDGE_GAP = 4.0
MAX_CALIBRATION_GAP = 3.0  # for each of two tests, so that one right pair in about 200 fails
MAX_MASS_GAP = 3.0  # a prior whose mass is this near one is normalised

MAX_BOUNDARY_RISE = 0.1  # of a log Bayes factor, for the last tenfold approach to a boundary
PRECISE_MASS = 0.015  # an error of a prior's log mass, above which another estimator is worth trying

# Particles under a prior that are this far out, on a log scale or a plain one, can only have run off to
# infinity. The prior is then improper.
RUNAWAY_LOG, RUNAWAY = 100.0, 1e30

# What n independent draws all missed has probability below 3 / n, with 95% confidence.
RULE_OF_THREE = 3.0


def overlaps(draws: float, mcse: float) -> bool:
    """Tell whether a bridge's samples have enough draws in common for its error to mean something."""
    return draws >= MIN_OVERLAP and mcse <= MAX_MCSE
