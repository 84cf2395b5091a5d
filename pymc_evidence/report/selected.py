"""A family of submodels that were all integrated from one fit."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd
import xarray as xr

from pymc_evidence._core.arguments import RandomSeed, generator, whole_number
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import make_inferencedata
from pymc_evidence._core.terms import submodel_name
from pymc_evidence._core.types import InferenceData
from pymc_evidence._core.weights import systematic_resample
from pymc_evidence.report.family import ModelFamily


@dataclass(frozen=True)
class Pool:
    """One chain of weighted draws of the full model, with the terms of each one's submodel."""

    posterior: xr.Dataset
    masks: Array
    weights: Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SelectedFamily(ModelFamily):
    """The result of `select_terms`: a `ModelFamily` whose inclusion and draws count unlisted models too."""

    _inclusion: pd.DataFrame
    _matched: pd.DataFrame
    _pool: Pool | str  # or why there is none

    def _all_terms(self) -> list[str]:
        return list(self._inclusion.index)

    @property
    def inclusion(self) -> pd.DataFrame:
        """As in `ModelFamily`."""
        return self._with_notes(self._inclusion)

    @property
    def matched_inclusion(self) -> pd.DataFrame:
        """As in `ModelFamily`."""
        return self._with_notes(self._matched)

    def sample_posterior(self, draws: int = 4000, *, random_seed: RandomSeed = None) -> InferenceData:
        """Draw the full model's variables as in `ModelFamily`, with zeros for the terms that are left out."""
        if isinstance(pool := self._pool, str):
            raise RuntimeError(f"The averaged draws could not be packaged. {pool}")
        rng, terms = generator(random_seed), self._all_terms()
        order = rng.permutation(len(pool.weights))
        rows = rng.permutation(
            order[systematic_resample(np.log(pool.weights[order]), whole_number("draws", draws, 1), rng)]
        )
        coords = {"chain": [0], "draw": np.arange(len(rows))}
        names = np.array([[submodel_name(compress(terms, mask)) for mask in pool.masks[rows]]])
        posterior = pool.posterior.isel(draw=rows).assign_coords(coords)
        stats = xr.Dataset({"model": (("chain", "draw"), names)}, coords)
        return make_inferencedata({"posterior": posterior, "sample_stats": stats})
