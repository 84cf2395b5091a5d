"""The computing budget of one call, and the cost model that shares it out.

*Work* is counted in rough nanoseconds from the `Price` of each operation. It is never timed, so a seed gives
one result on any machine. Each stage may do a share of the work that the user's fit took.

*Evaluations* of the log density are counted too. They are the budget when the user sets `max_evaluations`,
and when the density is a black box whose cost is unknown.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_evidence._core.cache import EvaluationCache
from pymc_evidence._core.kernels import turn_to_kernels

Report = Callable[[str, float], None]

_MIN_INITIAL_DRAWS, _MAX_INITIAL_DRAWS = 2048, 32_768  # from a proposal, in its first batch
_MIN_DRAW_LIMIT = 8192  # proposal draws that an estimate may always have
_MAX_DRAWS, _MAX_DRAWS_FOR_TARGET = 5e5, 3e7  # by default, and if the user set `target_mcse`
# The default target is the larger of a floor, which is half a per cent of a Bayes factor, and this times the
# root of the dimension, which is how the error of a good proposal grows.
_MIN_TARGET, _TARGET_PER_ROOT_DIM = 0.005, 0.0005


class Price:
    """The work of one operation, for one point."""

    CHEAP_ELEMENT = 0.5  # one number added, compared or moved
    TRANSCENDENTAL_ELEMENT = 10.0  # one number through exp, log or the like
    FIXED_ELEMENT = 0.05  # one number of data that a whole batch shares
    SPECIAL_ELEMENT = 30.0  # one number through a gamma, error or hyperbolic function
    RANDOM_ELEMENT = 30.0
    INSTRUCTION = 0.3  # of a compiled tape, with the usual proportion of exponentials
    TAPE_COPY = 2.0  # one number into or out of a tape, which holds its points the other way round
    POINT_BY_POINT = 8000.0  # an Op that runs in a Python loop
    COMPILED_CALL = 20_000.0
    COMPILED_ELEMENT = 20.0
    CALL = 100_000.0  # a density or a proposal on a batch, apart from its steps
    STEP = 2500.0  # one NumPy operation on a batch, whatever its size
    LAYER = 250_000.0  # one layer of a flow on a batch, whatever its size
    DENSITY = 100.0  # a log density, apart from its graph
    RESTRICTION = 1000.0  # the test of whether a point lies in a fundamental domain
    UNKNOWN = 1000.0  # a density or a proposal that states no cost
    FLOW_COORDINATE = 20.0
    ARCSINH_COORDINATE = 30.0
    CONDITIONAL_COORDINATE = 10.0
    TERM = 4.0  # one feature, knot or rescaled coordinate of a layer
    NEIGHBOUR = 2.0
    MATRIX_ENTRY = 0.12
    SMALL_MATRIX = 500.0  # a product or a factorisation, however small
    MOVED_COORDINATE = 100.0  # one coordinate of a particle, through its flows and a leapfrog step
    LOOP_ROW = 8.0  # one operation of a loop, whose arrays are too narrow to be quick
    KERNEL = 20.0
    TABLE = 80.0


# A gradient, in evaluations of the log density.
GRADIENT = 2.5


class Work:
    """The work that a stage may do."""

    BETWEEN_REPORTS = 2e9
    THREADS = 1e6  # less is not worth sharing out
    TASK = 1e8  # nor is less worth sending to another process
    KERNELS = 2e10  # about twice what the Numba kernels take to compile, the one time that they do
    LONG_LOOP = 1e6  # a call of hundreds of NumPy operations, which a tape makes several times as fast
    FIRST_DRAWS = 1e8
    SIDE_SAMPLE = 2e8  # an auxiliary sample, such as the one that tries a proposal
    DRAWS = 1.5e9  # the user's draws, where fewer may do
    STARTS = 2e7
    PROBES = 1e7  # for each condition on a variable's parents
    PRIOR_MASS = 1.5e9
    SPARE = 2e9  # for all the data sets of a call, on precision beyond the target
    # A sampler's set-up, to which the steps that it took are added. From SEARCH on, shares of that.
    FIT = 2e9
    COMPILING = 200.0  # in calls
    SEARCH = 0.07
    DEEP_SEARCH = 0.2
    MULTIMODAL = 0.5  # all the searches of a fit in which a second mode was seen
    ESTIMATE = 0.12
    HARD_ESTIMATE = 0.3  # in its place, while the error is too large to report
    USER_TARGET = 12.0  # in its place, for a target that the user set
    HYPOTHESIS = 0.15  # stands for the fit, in sampling a restricted density
    NARROW_MODES = 0.15  # the search for narrow modes
    POPULATION = 0.7  # a usual one
    UNIMODAL_POPULATION = 0.45  # one in a single region, whose particles need not weigh minor modes
    SELECTION = 4.0  # the most for the draws of all the submodels, unless a target asks for more
    TEMPERING = 2.5  # the most that a run from the prior may be expected to take
    FALLBACK = 5.0  # the most for all the searches and runs of the fallback sampler


def foresee(work: float, overhead: float = 0.0) -> None:
    """Turn to the Numba kernels, if a stage is about to do enough work to repay their first compiling.

    One that calls a density a thousand times or so also gives the `overhead` of a call, which a tape saves.
    """
    if work > Work.KERNELS or overhead > Work.LONG_LOOP:
        turn_to_kernels()


def silent(stage: str, fraction: float) -> None:
    """Report progress to nobody."""


class Calls:
    """How a limited number of evaluations is shared out. What the stages leave goes to the estimate."""

    OF_THE_FIT = 0.22  # what is planned for a black box, as a share of the calls that its fit made
    DRAWS = 0.25
    SIDE_SAMPLE = 0.025  # of what is left
    RESERVED = 0.02  # for the estimate, whatever happens
    SET_UP = 100  # calls that are not counted, which trace a graph, verify it and probe its potentials
    MIN_ESTIMATE = 300  # ten times the least overlap of a bridge
    # Of what is left. A search seldom uses half of its work, and the fallback sampler four times its own.
    SEARCH, NARROW_MODES, SAMPLING = 0.8, 0.1, 0.2
    FEW_SEARCH = (
        0.6  # of the search's share, where that is too little for the usual one, which seldom uses all
    )


class OutOfEvaluationsError(Exception):
    """The next batch would pass `max_evaluations`, or what is kept back of it."""


@dataclass
class Ledger:
    """What has been spent so far."""

    evaluations: int = 0
    work: float = 0.0
    failures: int = 0  # evaluations at which a user's Op raised an error
    limit: float = np.inf  # of the evaluations


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The effort that the user asked for, where None leaves it to the defaults, and one call's ledger."""

    target_mcse: float | None = None
    proposal_draws: int | None = None
    max_evaluations: int | None = None
    planned_evaluations: float = np.inf  # the evaluations that the whole call plans for
    sampler_calls: float = 0.0  # those that the fit of a black box made
    cache: EvaluationCache | None = None
    executor: Executor | None = None
    report: Report = silent
    spent: Ledger = field(default_factory=Ledger)

    def capped(self, max_evaluations: int) -> "Budget":
        """Return this budget on a new ledger, which refuses to pass so many evaluations."""
        limit = max_evaluations - Calls.SET_UP
        return replace(
            self, max_evaluations=max_evaluations, planned_evaluations=limit, spent=Ledger(limit=limit)
        )

    def for_black_box(self, calls: float) -> "Budget":
        """Return the budget of a black box whose fit made so many calls, unless the user set the effort."""
        asked = self.target_mcse or self.proposal_draws or self.max_evaluations
        planned = self.planned_evaluations if asked else Calls.OF_THE_FIT * calls - Calls.SET_UP
        return replace(self, planned_evaluations=planned, sampler_calls=calls)

    @property
    def left(self) -> float:
        """How many of the planned evaluations are left."""
        return self.planned_evaluations - self.spent.evaluations

    def spend(self, evaluations: int, work: float) -> None:
        """Charge some evaluations of a density, before they are made."""
        if evaluations and self.spent.evaluations + evaluations > self.spent.limit:
            raise OutOfEvaluationsError("`max_evaluations` leaves too few evaluations for that.")
        self.spent.evaluations += evaluations
        self.spent.work += work

    @contextmanager
    def reserving_for_the_estimate(self) -> Iterator[None]:
        """Let the stages before an estimate run out of evaluations while there are enough for that."""
        limit = self.spent.limit
        self.spent.limit = min(limit - Calls.MIN_ESTIMATE, (1 - Calls.RESERVED) * limit)
        try:
            yield
        finally:
            self.spent.limit = limit

    def for_side_calculation(self) -> "Budget":
        """Return the budget of a side calculation: the default effort, unreported, on the same ledger."""
        return replace(self, target_mcse=None, proposal_draws=None, max_evaluations=None, report=silent)

    def fit_work(self, cost: float, steps: float, overhead: float = 0.0) -> float:
        """Return the work of a fit that kept this many steps, and took as many to tune.

        A graph of many operations, which has a large `overhead` here, takes a sampler long to compile.
        """
        return Work.FIT + Work.COMPILING * overhead + 2 * steps * cost

    def target(self, dim: int) -> float:
        """Return the standard error to aim for."""
        return self.target_mcse or max(_MIN_TARGET, _TARGET_PER_ROOT_DIM * float(np.sqrt(dim)))

    def initial_draws(self, cost: float, posterior_draws: int = _MIN_INITIAL_DRAWS) -> int:
        """Return the number of proposal draws to start with; more where they cost next to nothing."""
        wanted = min(_MIN_INITIAL_DRAWS, posterior_draws)
        if not np.isfinite(self.planned_evaluations):
            wanted = np.clip(Work.FIRST_DRAWS / cost, wanted, _MAX_INITIAL_DRAWS)
        return self.proposal_draws or int(min(wanted, max(Calls.MIN_ESTIMATE, self.left)))

    def max_draws(
        self,
        density_cost: float,
        cost: float,
        steps: float = 0,
        failed_checks: bool = False,
        is_hard: bool = False,
        made: int = 0,
    ) -> int:
        """Return the most evaluations to spend on proposal draws and annealing, with those already `made`.

        Each has this `cost`, of which `density_cost` is what a sampler would pay too.
        """
        if self.max_evaluations:
            return made + int(self.left)
        if self.proposal_draws or failed_checks:
            return made
        if self.target_mcse:
            share, ceiling = Work.USER_TARGET, _MAX_DRAWS_FOR_TARGET
        else:
            share, ceiling = Work.HARD_ESTIMATE if is_hard else Work.ESTIMATE, _MAX_DRAWS
        most = np.clip(share * self.fit_work(density_cost, steps) / cost, _MIN_DRAW_LIMIT, ceiling)
        return int(min(most, made + self.left))
