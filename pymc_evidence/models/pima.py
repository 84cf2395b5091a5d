"""The Pima diabetes data."""

from importlib.resources import files

import pandas as pd


def load_pima() -> pd.DataFrame:
    """Load the 332 Pima women of Marin and Robert's benchmark.

    The data were collected by the US National Institute of Diabetes and Digestive and Kidney
    Diseases (Smith and others, 1988). This subset is ``Pima.te`` of the R package MASS
    (Venables and Ripley, 2002).

    Returns
    -------
    pandas.DataFrame
        The covariates npreg, glu, bp, skin, bmi, ped and age, and ``type``, which is "Yes" for diabetes.
    """
    with files("pymc_evidence.models").joinpath("pima_te.csv").open() as source:
        return pd.read_csv(source)
