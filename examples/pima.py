"""Does the diabetes pedigree function belong in a probit model for the Pima data?

The exact Bayes factor of the model without it against the model with it is B01 = 3.107406.
"""

import pymc as pm

import pymc_evidence as pe


def main():
    data = pe.load_pima()
    results = []
    for columns in (["glu", "bp"], ["glu", "bp", "ped"]):
        model = pe.probit_model(data[columns], data["type"])
        idata = pm.sample(model=model, chains=4, random_seed=1, progressbar=False)
        results.append(pm.compute_evidence(model, idata, random_seed=1))
    factor = pe.bayes_factor(*results, names=("glu + bp", "glu + bp + ped"))
    print(f"\n{results[1]}\n\n{factor}\n")
    print(f"B01 = {factor.bf:.4f} (standard error {factor.bf * factor.mcse:.5f})")


if __name__ == "__main__":
    main()
