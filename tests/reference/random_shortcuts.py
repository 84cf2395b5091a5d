"""Random cases of the rule that every shortcut equals the plain route.

Each trial returns "equal", "refused" or "unreliable", or else a text that says what differed.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_evidence as pe
from tests.reference.effects import EFFECTS, UNBOUNDED

OUTCOMES = "equal", "refused", "unreliable"
WRONG, ROUNDING = 5, 0.003  # standard errors, and what the checks leave unseen
NAMES, _SEEDS_PER_EFFECT = list(EFFECTS), 5


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def verdict(ours, theirs):
    """Each is a value, its error, and whether it is reliable."""
    if not (ours[2] and theirs[2]):
        return "unreliable"
    close = (
        ours[0] == theirs[0] or abs(ours[0] - theirs[0]) <= WRONG * np.hypot(ours[1], theirs[1]) + ROUNDING
    )
    return "equal" if close else f"{ours[0]:.4f} +- {ours[1]:.4f} against {theirs[0]:.4f} +- {theirs[1]:.4f}"


def plain(model, seed):
    return pe.compute_evidence(model, method="tempering", random_seed=seed, progressbar=False)


def location(name, centre, width):
    if name in UNBOUNDED:
        return pm.Normal("mu", centre, width)
    return pm.LogNormal("mu", pm.math.log(abs(centre) + 0.5), width / 3)


ABOVE_WIDTH_LESS_ONE = pm.distributions.transforms.Interval(bounds_fn=lambda *inputs: (inputs[-1] - 1, None))
SLOPES = {
    "fixed": lambda d: pm.Normal("b"),
    "scaled": lambda d: pm.StudentT("b", nu=5, mu=d["centre"], sigma=d["width"]),
    "bounded": lambda d: pm.Uniform("b", d["centre"] - d["width"], d["centre"] + 2 * d["width"]),
    "truncated": lambda d: pm.TruncatedNormal("b", 0, 2, lower=d["centre"] - 1),
    "cut": lambda d: pm.Normal("b", d["centre"], d["width"], transform=ABOVE_WIDTH_LESS_ONE, initval=3.0),
    "two modes": lambda d: pm.Normal("b", d["centre"], d["width"]) ** 2,
}
LIKELIHOODS = {
    "normal": lambda mean, d: pm.Normal("y", mean, pm.HalfNormal("s", d["width"]), observed=d["values"]),
    "guarded scale": lambda mean, d: pm.Normal(
        "y", mean, pm.Normal("s", 3 * d["width"], 1), observed=d["values"]
    ),
    "guarded rate": lambda mean, d: pm.Poisson("y", 3 + mean, observed=d["counts"]),
    "positive": lambda mean, d: pm.LogNormal("y", mean, 1, observed=d["values"]),
    "binary": lambda mean, d: pm.Bernoulli("y", logit_p=mean, observed=d["binary"]),
}


def data_set(rng, size, groups):
    return {
        "x": rng.normal(size=size) * pick(rng, [0.2, 1, 3]),
        "group": rng.permutation(np.arange(size) % groups),
        "centre": pick(rng, [0.0, 1.0, rng.uniform(-1, 2)]),
        "width": pick(rng, [1.0, rng.uniform(0.2, 3)]),
        "values": rng.gamma(3, 0.5, size) - pick(rng, [0, 0, 0, 1]),
        "counts": rng.poisson(3, size),
        "binary": rng.integers(2, size=size),
    }


class Placeholders(dict):
    """Makes a `pm.Data` of each array that a model asks for."""

    def __init__(self, data):
        self.data = data

    def __missing__(self, name):
        return self.setdefault(name, pm.Data(name, self.data[name]))


def random_builder(rng, effects):
    slope, likelihood = pick(rng, list(SLOPES)), pick(rng, list(LIKELIHOODS))

    def build(data):
        with pm.Model() as model:
            mean = SLOPES[slope](data) * data["x"]
            if effects:
                count = data["group"].max() + 1
                # Only an effect that is a scalar can take a symbolic number of groups.
                count = count if EFFECTS[effects][0].__qualname__.startswith("scalar") else 3
                theta = EFFECTS[effects][0](
                    location(effects, data["centre"], 0.5), pm.Gamma("tau", 6, 10), count
                )
                mean = mean + theta[data["group"] % theta.shape[0]]
            LIKELIHOODS[likelihood](mean, data)
        return model

    return build, f"{slope}, {likelihood}, {effects}"


def random_scoring(rng, by_function, effects):
    build, label = random_builder(rng, effects)
    sizes = [pick(rng, [8, 8, 11]) for _ in range(4)]
    datasets = [data_set(rng, size, rng.integers(2, 5)) for size in sizes]
    if by_function:
        return build, datasets, build, datasets, label
    model = build(used := Placeholders(data_set(rng, 8, 3)))
    return model, [{name: one[name] for name in used} for one in datasets], build, datasets, label


def row_of_scores(rng, seed, by_function=False):
    effects = NAMES[seed // _SEEDS_PER_EFFECT % len(NAMES)] if rng.random() < 0.5 else None
    model, given, build, datasets, label = random_scoring(rng, by_function, effects)
    table = pe.score_datasets({"m": model}, given, random_seed=seed, progressbar=False)
    row = table.iloc[place := rng.integers(1, len(given))]
    if np.isnan(row["log_evidence"]):
        return "refused", f"{label}: {row['error']}"
    theirs = plain(build(datasets[place]), seed)
    found = verdict(
        row[["log_evidence", "mcse", "reliable"]].tolist(),
        (theirs.log_evidence, theirs.mcse, theirs.reliable),
    )
    return found, f"{label}, by {row['method']}"


def row_of_a_function(rng, seed):
    return row_of_scores(rng, seed, by_function=True)


def executor(rng, seed):
    model, given, *_, label = random_scoring(rng, rng.random() < 0.5, None)
    options = {"random_seed": seed, "progressbar": False}
    with ThreadPoolExecutor(1) as pool:
        there = pe.score_datasets({"m": model}, given[:2], executor=pool, **options)
    return "equal" if there.equals(
        pe.score_datasets({"m": model}, given[:2], **options)
    ) else "other tables", label


def hierarchy(name, rng):
    """Return a model of four effects, and the log evidence of the one written by hand without their scale."""
    make, limit = EFFECTS[name]
    centre, width, y = rng.uniform(0, 2), rng.uniform(0.4, 1), rng.normal(rng.uniform(0.2, 1.5), 0.4, 4)
    with pm.Model() as model:
        theta = make(location(name, centre, width), pm.Gamma("tau", 6, 10), 4)
        pm.Normal("y", theta, 0.4, observed=y)
    z, step = np.linspace(-9, 9, 20001, retstep=True)
    mu = centre + width * z if name in UNBOUNDED else (centre + 0.5) * np.exp(width / 3 * z)
    if limit is None:
        return model, np.nan
    joint = stats.norm.logpdf(z) + stats.norm.logpdf(y, limit(np.tile(mu[:, None], 4)), 0.4).sum(axis=1)
    return model, special.logsumexp(joint) + np.log(step)


def submodel(rng, seed, name=None):
    name = name or NAMES[seed // _SEEDS_PER_EFFECT % len(NAMES)]
    model, exact = hierarchy(name, rng)
    if (draws := plain(model, seed).draws) is None:
        return "unreliable", name
    ours = pe.select_terms(model, draws, ["tau"], random_seed=seed, progressbar=False).evidence["(none)"]
    return verdict((ours.log_evidence, ours.mcse, ours.reliable), (exact, 0, True)), name


def row_of_a_table(rng, seed):
    family, count = (
        pick(rng, ["Normal", "Laplace", "StudentT", "Gumbel", "SkewNormal", "LogNormal", "MvNormal"]),
        3,
    )
    y = rng.normal(1, 0.5, count)
    with pm.Model() as model:
        tau = pm.Gamma("tau", 6, 10) if rng.random() < 0.3 else pm.Data("width", rng.uniform(0.3, 2))
        pm.Normal("y", EFFECTS[family][0](pm.Data("centre", rng.normal()), tau, count), 0.4, observed=y)
    options, draws = {"random_seed": seed, "progressbar": False}, plain(model, seed).draws
    if draws is None:
        return "unreliable", family
    if rng.random() < 0.5:
        row, statement = pe.pairwise(model, draws, "theta", **options).iloc[1], "theta[0] = theta[2]"
    else:
        form = pick(rng, ["{} = 1", "{} > 1", "0.5 < {} < 1.2"])
        row, statement = (
            pe.hypothesis_table(model, draws, form.format("theta"), **options).iloc[1],
            form.format("theta[1]"),
        )
    theirs = pe.hypothesis(model, draws, statement, **options)
    found = verdict(
        (row["log_bf"], row["log_bf_mcse"], not row["warning"]), (theirs.log_bf, theirs.mcse, theirs.reliable)
    )
    return found, f"{family}, {statement}"


def cell_of_robustness(rng, seed):
    """A wider or narrower prior, or a row that is left out, against the model that is built so."""
    slope, likelihood = pick(rng, list(WIDENED_SLOPES)), pick(rng, list(LIKELIHOODS))
    data, has_groups = data_set(rng, 8, 3), rng.random() < 0.4
    data["values"] = np.abs(data["values"])

    def pair(data, width=1):
        for has_slope in True, False:
            with pm.Model() as model:
                mean = pm.Normal("a") + (WIDENED_SLOPES[slope](data, width) * data["x"] if has_slope else 0)
                if has_groups:
                    mean = mean + pm.Normal("u", 0, pm.Gamma("tau", 6, 10), shape=3)[data["group"]]
                LIKELIHOODS[likelihood](mean, data)
            yield model

    model, null = pair(data)
    check, label = (
        pe.robustness(model, reference=null, random_seed=seed, progressbar=False),
        f"{slope}, {likelihood}",
    )
    if rng.random() < 0.5 and "b" in check.priors.index:
        width = pick(rng, [0.5, 2])
        ours, rebuilt = check.curve.loc[("b", width)], pair(data, width)
    elif len(check.observations):
        row = pick(
            rng, np.argsort(-(check.observations["log_bf_without"] - check.log_bf).abs().to_numpy())[:3]
        )
        rest = {name: np.delete(values, row) if np.ndim(values) else values for name, values in data.items()}
        ours, rebuilt = check.observations.iloc[row], pair(rest)
    else:
        return "refused", f"{label}: {check.notes}"
    theirs = pe.bayes_factor(*(plain(one, seed + place) for place, one in enumerate(rebuilt)))
    found = verdict((*ours.iloc[:2], ours["reliable"]), (theirs.log_bf, theirs.mcse, theirs.reliable))
    return found, f"{label}, {ours.name} by {ours['method']}"


WIDENED_SLOPES = {
    "normal": lambda d, w: pm.Normal("b", d["centre"], w * d["width"]),
    "Student": lambda d, w: pm.StudentT("b", nu=3, mu=d["centre"], sigma=w * d["width"]),
    "bounded": lambda d, w: pm.Uniform("b", d["centre"] - 3 * w, d["centre"] + 3 * w),
    "truncated": lambda d, w: pm.TruncatedNormal("b", w * d["centre"], w, lower=0),
    "gamma": lambda d, w: pm.Gamma("b", 2, 2 / w),
    "two modes": lambda d, w: pm.Normal("b", d["centre"], w * d["width"]) ** 2,
}
KINDS = [row_of_scores, row_of_a_function, submodel, row_of_a_table, executor, cell_of_robustness]


def attempt(kind, *arguments):
    """Return the outcome, and what the case was."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return kind(*arguments)
        except ValueError as error:
            return "refused", str(error)


def trial(seed, kind=None):
    return attempt(kind or KINDS[seed % len(KINDS)], np.random.default_rng(seed), seed)
