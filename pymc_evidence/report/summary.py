"""ArviZ's summary with the marginal likelihood beneath it."""

from dataclasses import dataclass
from typing import Any

import arviz as az
import pandas as pd

from pymc_evidence._core.compat import get_group, is_inferencedata
from pymc_evidence._core.types import InferenceData
from pymc_evidence.report.evidence import Evidence, Printed
from pymc_evidence.report.factor import as_evidence


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Summary(Printed):
    """A posterior summary and a marginal likelihood, which print together.

    Attributes
    ----------
    parameters : pandas.DataFrame
        The table from `arviz.summary`.
    evidence : Evidence
        The marginal likelihood and its diagnostics.
    """

    parameters: pd.DataFrame
    evidence: Evidence
    _printed: str | None = None  # the table as ArviZ rounds it, which a file could not restore

    def __str__(self) -> str:
        table = self._printed or repr(self.parameters)
        return str(self.evidence) if self.parameters.empty else f"{table}\n\n{self.evidence}"

    def _repr_html_(self) -> str:
        table = "" if self.parameters.empty else self.parameters._repr_html_() or ""
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{self.evidence._repr_html_()}</div>'


def summary(idata: InferenceData, evidence: Evidence | None = None, **kwargs: Any) -> Summary:
    """Show `arviz.summary` together with the marginal likelihood and its diagnostics.

    Parameters
    ----------
    idata : xarray.DataTree or arviz.InferenceData
        The fit.
    evidence : Evidence, optional
        Its marginal likelihood; by default the one stored in `idata`.
    **kwargs
        Passed to `arviz.summary`, such as ``var_names``.

    Returns
    -------
    Summary
    """
    if not is_inferencedata(idata):
        raise TypeError(
            f"`idata` must be a fit, not {type(idata).__name__}. Call it as summary(idata, evidence)."
        )
    result = as_evidence(idata, "`idata`") if evidence is None else as_evidence(evidence, "`evidence`")
    posterior = get_group(idata, "posterior")
    table = pd.DataFrame() if posterior is None or not posterior.data_vars else az.summary(idata, **kwargs)
    if not isinstance(table, pd.DataFrame):
        raise ValueError("`fmt` must be one that gives a table. Leave it out.")
    return Summary(parameters=table, evidence=result, _printed=repr(table))
