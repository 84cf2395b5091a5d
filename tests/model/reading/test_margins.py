"""Marginal means on an unbalanced, nested design, against R's emmeans 1.8.4 (tests/reference/emmeans.R)."""

from itertools import combinations

import bambi as bmb
import numpy as np
import pandas as pd
import pytest

from pymc_evidence._core.compat import bambi_design
from pymc_evidence._model.reading.formulas import common_terms
from pymc_evidence._model.reading.margins import Margins

# Sites lie within groups, and groups within regions. The labels of plots recur in each group.
SITES = pd.DataFrame(
    {
        "site": list("pqrstuvw"),
        "g": list("aaabbccc"),
        "region": list("NNNNNSSS"),
        "plot": ["i", "j", "k", "i", "j", "i", "j", "k"],
    }
)
DATA = SITES.loc[np.repeat(range(8), [5, 9, 6, 12, 7, 5, 8, 11])].reset_index(drop=True)
ROW = np.arange(len(DATA))
DATA = DATA.assign(s=(ROW % 4 == 0).astype(int), x=np.exp(np.cos(3 * ROW)))
DATA["y"] = np.sin(ROW**2) + ROW / 20 + DATA["s"] * (DATA["g"] == "b") + DATA["x"]
EMMEANS = [
    ("y ~ g * s + x", "g", [], [-1.450647, -2.306737, -0.85609]),
    ("y ~ g * s + x", "s", [], [-0.101972]),
    ("y ~ g * s + g * x", "g", ["s"], [-1.144205, -2.253514, -1.109308, -1.895816, -2.43333, -0.537515]),
    ("y ~ g + site + x", "g", [], [-1.39136, -2.131452, -0.740093]),
    ("y ~ g + g:plot + s", "g", [], [-1.262466, -2.042092, -0.779626]),
    (
        "y ~ g + g:plot + s",
        "plot",
        ["g"],
        [0.541677, -0.167456, -0.709133, -0.337001, -0.552431, -1.120282, -0.567851],
    ),
    ("y ~ region + g + site + s", "region", [], [-1.410859]),
    ("y ~ site * s + g", "s", [], [-0.219543]),
]


@pytest.mark.parametrize(("formula", "compared", "by", "theirs"), EMMEANS)
def test_differences(formula, compared, by, theirs):
    model = bmb.Model(formula, DATA, auto_scale=False)
    columns = {name: np.reshape(term.data, (len(DATA), -1)) for name, term in bambi_design(model)[1].items()}
    fitted = np.linalg.lstsq(np.column_stack([*columns.values(), np.ones(len(DATA))]), DATA["y"])[0]
    slopes = dict(
        zip(columns, np.split(fitted, np.cumsum([c.shape[1] for c in columns.values()])), strict=False)
    )
    margins = Margins(common_terms(model))
    means = sum(rows @ slopes[name] for name, rows in margins.weights([compared], by).items())
    exists = margins.existing([compared], by)
    ours = [a - b for own, kept in zip(means, exists, strict=True) for a, b in combinations(own[kept], 2)]
    assert ours == pytest.approx(theirs, abs=2e-6)


def test_label_that_recurs_in_only_some_parents():
    with pytest.raises(ValueError, match=r"by=\['g'\]"):
        Margins(common_terms(bmb.Model("y ~ g + g:plot", DATA, auto_scale=False))).existing(["plot"], [])


if __name__ == "__main__":
    print(DATA.to_csv(index=False))
