"""A family of submodels that were all integrated from one fit."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd
import xarray as xr

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.terms import submodel_name
from pymc_evidence._core.weights import kish_ess, systematic_resample
from pymc_evidence.report.averaged import MIN_ESS, Pool
from pymc_evidence.report.conditions import Condition
from pymc_evidence.report.family import ModelFamily


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SelectedFamily(ModelFamily):
    """The result of `select_terms`: a `ModelFamily` whose inclusion and draws count unlisted models too."""

    _inclusion: pd.DataFrame
    _matched: pd.DataFrame | None  # None if the listed models give it
    _pool: Pool | str  # or why there is none

    def _all_terms(self) -> list[str]:
        return list(self._inclusion.index)

    @property
    def inclusion(self) -> pd.DataFrame:
        """As in `ModelFamily`."""
        return self._by_term_table(self._inclusion)

    @property
    def matched_inclusion(self) -> pd.DataFrame:
        """As in `ModelFamily`."""
        return super().matched_inclusion if self._matched is None else self._by_term_table(self._matched)

    def _is_sound(self) -> bool:
        return not self.table["warning"].all()

    def _pooled(self) -> Pool:
        if isinstance(self._pool, str):
            raise RuntimeError(f"The averaged draws could not be packaged. {self._pool}")
        return self._pool

    def _draw(self, count: int, condition: Condition, rng: np.random.Generator) -> tuple[xr.Dataset, Array]:
        pool, terms = self._pooled(), self._all_terms()
        if condition.model is not None:
            condition = Condition(
                {place: term in self.terms[condition.model] for place, term in enumerate(terms)}
            )
        allowed = rng.permutation(np.flatnonzero(condition.holds(pool.masks)))
        if condition.terms and not (len(allowed) and kish_ess(pool.log_weights[allowed]) >= MIN_ESS):
            raise ValueError(
                "Too few draws were kept of the submodels that `given` allows. If `model_prior` or the "
                "hierarchy of terms excludes them, they have no posterior. If they are only improbable, "
                "call `select_terms` again with the terms that are to be in named in `keep`, and any "
                "others ruled out by `model_prior`."
            )
        rows = rng.permutation(allowed[systematic_resample(pool.log_weights[allowed], count, rng)])
        models = np.array([submodel_name(compress(terms, mask)) for mask in pool.masks[rows]])
        return pool.posterior.isel(draw=rows), models
