"""Do the effects of coaching differ between eight schools? The data are Rubin's (1981)."""

import argparse

import numpy as np
import pymc as pm

import pymc_evidence as pe

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(common, varying):
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        effect = pm.Normal("mu", 0, 5) if common else 0.0
        if varying:
            effect = effect + pm.HalfNormal("tau", 5) * pm.Normal("z", dims="school")
        pm.Normal("y", effect, ERRORS, observed=EFFECTS, dims="school")
    return model


def main(quick):
    # A model without parameters needs no draws.
    results = {"no effect": pm.compute_evidence(schools(common=False, varying=False))}
    for name, varying in (("one effect", False), ("varying effects", True)):
        model = schools(common=True, varying=varying)
        idata = pm.sample(500 if quick else 1000, model=model, chains=4, random_seed=1, progressbar=False)
        results[name] = pm.compute_evidence(model, idata, random_seed=1, extend_inferencedata=True)
    print(pe.summary(idata, var_names=["mu", "tau"]), end="\n\n")
    print(pe.compare(results).round(5).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer draws")
    main(parser.parse_args().quick)
