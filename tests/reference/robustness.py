"""Normal models whose marginal likelihood is known under any width of a prior, and without any rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

from tests.helpers import as_fit


@dataclass(frozen=True)
class Linear:
    """y ~ N(sum of column * coefficient, 1). `terms` has each coefficient's column, prior mean and sd."""

    y: np.ndarray
    terms: dict

    def without(self, name):
        return replace(self, terms={own: term for own, term in self.terms.items() if own != name})

    def model(self):
        with pm.Model() as model:
            mean = sum(x * pm.Normal(name, mu, sd) for name, (x, mu, sd) in self.terms.items())
            pm.Normal("y", mean, 1, observed=self.y)
        return model

    def _posterior(self, widths=None, kept=slice(None)):
        columns, mu, sd = map(np.array, zip(*self.terms.values(), strict=True))
        X, y, sd = columns.T[kept], self.y[kept], sd * [(widths or {}).get(name, 1) for name in self.terms]
        covariance = np.linalg.inv(X.T @ X + np.diag(sd**-2.0))
        mean = covariance @ (X.T @ y + mu / sd**2)
        joint = stats.norm.logpdf(y, X @ mean).sum() + stats.norm.logpdf(mean, mu, sd).sum()
        return X, mean, covariance, joint + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2

    def log_evidence(self, widths=None, kept=slice(None)):
        return self._posterior(widths, kept)[-1]

    def fit(self, seed=0):
        draws = np.random.default_rng(seed).multivariate_normal(*self._posterior()[1:3], 4000)
        return as_fit(**dict(zip(self.terms, draws.T, strict=True)))

    def moments(self):
        """Return the posterior mean of the log likelihood, and twice its variance."""
        X, mean, covariance, _ = self._posterior()
        residuals, hat = self.y - X @ mean, covariance @ X.T @ X
        variance = np.trace(hat @ hat) / 2 + residuals @ X @ covariance @ X.T @ residuals
        return stats.norm.logpdf(residuals).sum() - np.trace(hat) / 2, 2 * variance


def regression(rows=30, outlier=False, conflict=False, seed=0):
    """The outlier is row 17, and has a leverage of over a half. The conflict is in the slope's prior."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    y = 1 + 0.1 * x + rng.normal(size=rows)
    if outlier:
        x[17], y[17] = 7, 7
    return Linear(y, {"level": (np.ones(rows), 0, 2), "slope": (x, *((-1.5, 0.3) if conflict else (0, 1)))})


@dataclass(frozen=True)
class Hierarchical:
    """y ~ N(theta[group] + slope * x, 1), theta ~ N(mu, tau), and the priors in `model`."""

    y: np.ndarray
    x: np.ndarray
    group: np.ndarray
    is_centred: bool = False
    has_slope: bool = True

    def without(self, name):
        return replace(self, has_slope=False)

    def model(self):
        with pm.Model() as model:
            mu, tau, count = pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1), len(set(self.group))
            if self.is_centred:
                theta = pm.Normal("theta", mu, tau, shape=count)
            else:
                theta = mu + tau * pm.Normal("z", shape=count)
            effect = pm.Normal("slope") * self.x if self.has_slope else 0
            pm.Normal("y", theta[pm.Data("group", self.group)] + effect, 1, observed=self.y)
        return model

    def log_evidence(self, widths=None, kept=slice(None)):
        widths = {"mu": 1, "tau": 1, "slope": 1} | (widths or {})
        y, x, group = self.y[kept], self.x[kept], self.group[kept]
        tau, step = np.linspace(0.01, 11.99, 600, retstep=True)
        rest = (
            np.eye(len(y)) + (2 * widths["mu"]) ** 2 + self.has_slope * widths["slope"] ** 2 * np.outer(x, x)
        )
        covariance = rest + tau[:, None, None] ** 2 * (group[:, None] == group)
        squares = np.linalg.solve(covariance, y[:, None])[..., 0] @ y
        log_likelihood = -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
        return special.logsumexp(log_likelihood + stats.halfnorm.logpdf(tau, 0, widths["tau"])) + np.log(step)


def groups(outlier=False, conflict=False, is_centred=False, seed=0):
    """Six groups of four rows. The conflict is in the prior of their mean."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(6), 4)
    x = rng.normal(size=24)
    y = 7 * conflict + 1.5 * rng.normal(size=6)[group] + 0.2 * x + rng.normal(size=24)
    if outlier:
        x[17], y[17] = 7, y[17] + 6
    return Hierarchical(y, x, group, is_centred)


def cells(check, exact, units=None):
    """Return every cell beside its exact value, which `exact(widths, kept)` gives.

    `units` labels the rows.
    """
    curve, rows = check.curve, check.observations
    units = np.arange(len(rows)) if units is None else np.asarray(units)
    by_width = [exact({prior: width}, slice(None)) for prior, width in curve.index]
    without = [exact({}, units != label) for label in rows.index]
    table = pd.DataFrame(
        {
            "cell": [*curve.index, *rows.index],
            "value": np.r_[curve["log_bf"], rows["log_bf_without"]],
            "mcse": np.r_[curve["log_bf_mcse"], rows["log_bf_without_mcse"]],
            "reliable": np.r_[curve["reliable"], rows["reliable"]],
            "method": np.r_[curve["method"], rows["method"]],
            "exact": by_width + without,
        }
    )
    return table.assign(z=(table["value"] - table["exact"]) / np.hypot(table["mcse"], 1e-6))


def against_no_slope(case, sign=1):
    """Return the exact log Bayes factor for the slope, as `cells` takes it."""
    return lambda *variant: (
        sign * (case.log_evidence(*variant) - case.without("slope").log_evidence(*variant))
    )


def assert_cells(table, limit=0.1):
    assert len(table) and table["reliable"].all(), table
    assert table["mcse"].max() < limit, table
    assert table["z"].abs().max() < 4, table
