"""The limits beyond which a result is not trusted, and the allowances that widen its error."""

# Draws.
MAX_R_HAT = 1.1
MIN_ESS = 40.0
MAX_DIVERGENT_SHARE = 0.01
MAX_LOST_SHARE = 0.2
MAX_LOGP_GAP = 0.005  # between the sampler's log density and ours
FALSE_ALARM = 1e-7  # the chance that true draws fail the test of their gradients

# Signs that a sampler was under strain, so that its draws are worth moving.
AMPLE_ESS = 400.0
SUSPECT_KURTOSIS = 3.8
EXACT_PROPOSAL = 0.005  # a variance of the log ratio so small that the draws hardly matter
POOR_PROPOSAL = 4.0  # one so large that moves in its space are slow, and the error covers a neck
FUNNEL = 0.2  # the standard deviation of a log scale, below which it gives a sampler no trouble

# Shares of the mass.
UNSAMPLED = 0.002  # up to this, what a search finds is allowed for in the error and not sampled
NOTED_MISSED = 0.01
MAX_UNSAMPLED = 0.02  # what the last of several independent searches may still add
FEW_STARTS = 16

# What the last round of our own sample may have changed, in standard errors.
MAX_RISE = 2.5
MAX_DRIFT = 4.5
MAX_SPREADING = 5.0
MAX_MEMORY = 0.6  # the correlation of the walkers with where they began

# Beyond these a bridge's error is itself unreliable (arXiv 2610.17403 and 2508.14487).
MIN_OVERLAP = 30.0
MAX_MCSE = 0.3
USEFUL_MCSE = 0.04  # above it the default effort rises

# Averages of weights.
MAX_PARETO_K = 0.7
MIN_WEIGHTS = 50.0

# A fit carried to a neighbouring prior, which no draws of that posterior can check.
CARRIED_PARETO_K = 0.55
CARRIED_SHARE = 0.2  # of the weights, that count in effect
EVEN_SHARE = 0.6  # above it, the shape of their tail says little
CARRIED_ERROR = 2.0  # in multiples of the usual error

# Disagreements, in standard errors.
MAX_RATIO_DISCREPANCY = 5.0
MAX_COORDINATE_DISCREPANCY = 7.0
MAX_BRIDGE_GAP = 4.0
MAX_BOUNDARY_RISE = 0.1  # of a log Bayes factor, for a tenfold approach to a boundary
MAX_MASS_GAP = 2.5  # a prior's mass that is this near one is one

# Allowances for mass that stays unreached: a share of what our own draws found in a tail, or, where the
# draws cannot be moved, a multiple of the divergent share.
TAIL_ERROR = 0.03
DIVERGENCE_ERROR = 3.0
# The mass beyond the furthest of n effective draws is exponential, and this over n is its root mean square.
UNSEEN = 2**0.5
# The error that no number of proposal draws removes, times the number of posterior draws.
RESOLUTION = 0.02


def overlaps(draws: float, mcse: float) -> bool:
    """Tell whether a bridge's samples have enough draws in common for its error to mean something."""
    return draws >= MIN_OVERLAP and mcse <= MAX_MCSE
