"""A Bayes factor for group effects in a Bambi model, on simulated data. Needs the `bambi` extra."""

import argparse

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm

import pymc_evidence as pe


def simulate():
    rng = np.random.default_rng(0)
    clinic, dose = np.repeat(range(12), 8), rng.uniform(0, 4, 96)
    response = 1 + 0.5 * dose + rng.normal(0, 0.6, 12)[clinic] + rng.normal(size=96)
    return pd.DataFrame({"response": response, "dose": dose, "clinic": clinic.astype(str)})


def main(quick):
    data = simulate()
    # Bambi's default priors are scaled from the data, so a Bayes factor needs priors of our own.
    shared = {
        "Intercept": bmb.Prior("Normal", mu=0, sigma=3),
        "dose": bmb.Prior("Normal", mu=0, sigma=1),
        "sigma": bmb.Prior("HalfNormal", sigma=2),
    }
    group = {"1|clinic": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1))}
    results = []
    for formula, priors in (("response ~ dose + (1|clinic)", shared | group), ("response ~ dose", shared)):
        model = bmb.Model(formula, data, priors=priors)
        idata = model.fit(500 if quick else 1000, chains=4, random_seed=1, progressbar=False)
        results.append(pm.compute_evidence(model, idata, random_seed=1))
    print(pe.bayes_factor(*results, names=("clinic effects", "no clinic effects")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer draws")
    main(parser.parse_args().quick)
