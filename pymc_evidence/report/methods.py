"""What a report calls each method, and what it cites for it."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class MethodText(NamedTuple):
    """The part that a method plays, its name in a sentence, and the keys of its sources."""

    role: str  # "prior", "test", "estimator" or "draws"
    phrase: str
    sources: tuple[str, ...] = ()


METHODS = {
    "jzs": MethodText("prior", "the default JZS priors", ("Rouder and others, 2012",)),
    "jzs_on_link": MethodText(
        "prior",
        "default priors on the link scale, of the JZS structure with Student t tails",
        ("Rouder and others, 2012", "Ghosh, Li and Mitra, 2018"),
    ),
    "g_prior": MethodText("prior", "the g-prior", ("Zellner, 1986",)),
    "submodel": MethodText("prior", "those of the full model, given the terms that a submodel leaves out"),
    "equality": MethodText("test", "the Savage-Dickey density ratio", ("Dickey, 1971",)),
    "inequality": MethodText("test", "the encompassing-prior ratio", ("Klugkist, Kato and Hoijtink, 2005",)),
    "exact": MethodText("estimator", "direct evaluation of a likelihood without free parameters"),
    "bridge": MethodText("estimator", "bridge sampling", ("Meng and Wong, 1996",)),
    "annealed": MethodText(
        "estimator", "bridge sampling on annealed paths", ("Meng and Wong, 1996", "Neal, 2001")
    ),
    "importance": MethodText("estimator", "importance sampling", ("Marin and Robert, 2010",)),
    "batch": MethodText(
        "estimator", "importance sampling from a skewed Laplace approximation", ("Geweke, 1989",)
    ),
    "harmonic": MethodText("estimator", "a generalised harmonic mean", ("Gelfand and Dey, 1994",)),
    "chib": MethodText("estimator", "Chib's method", ("Chib, 1995",)),
    "prior": MethodText("estimator", "crude Monte Carlo from the prior", ("Marin and Robert, 2010",)),
    "laplace": MethodText("estimator", "Laplace's approximation", ("Tierney and Kadane, 1986",)),
    "nested": MethodText(
        "estimator", "a bridge between the posteriors of the nested models", ("Marin and Robert, 2010",)
    ),
    "strata": MethodText(
        "estimator",
        "stratified importance sampling among the submodels that are not listed",
        ("Schäfer and Chopin, 2013",),
    ),
    "fit": MethodText("draws", "the model's own fit"),
    "fallback": MethodText(
        "draws", "population MCMC with normalising flows", ("Gabrié, Rotskoff and Vanden-Eijnden, 2022",)
    ),
    "the batch integrator": MethodText("draws", "independence Metropolis-Hastings", ("Tierney, 1994",)),
    "independent runs of SMC": MethodText("draws", "sequential Monte Carlo", ("Chopin, 2002",)),
    "pm.sample": MethodText("draws", "PyMC's default sampler"),
}

# As docs/references.md has them.
REFERENCES = {
    "Chib, 1995": ("Chib, S. (1995). Marginal likelihood from the Gibbs output. *JASA 90*."),
    "Chopin, 2002": (
        "Chopin, N. (2002). A sequential particle filter method for static models. *Biometrika 89*."
    ),
    "Dickey, 1971": (
        "Dickey, J. M. (1971). The weighted likelihood ratio, linear hypotheses on normal location "
        "parameters. *Annals of Mathematical Statistics 42*."
    ),
    "Gabrié, Rotskoff and Vanden-Eijnden, 2022": (
        "Gabrié, M., Rotskoff, G. M. and Vanden-Eijnden, E. (2022). Adaptive Monte Carlo augmented with "
        "normalizing flows. *PNAS 119*."
    ),
    "Gelfand and Dey, 1994": (
        "Gelfand, A. E. and Dey, D. K. (1994). Bayesian model choice: asymptotics and exact calculations. "
        "*JRSS B 56*."
    ),
    "Geweke, 1989": (
        "Geweke, J. (1989). Bayesian inference in econometric models using Monte Carlo integration. "
        "*Econometrica 57*."
    ),
    "Ghosh, Li and Mitra, 2018": (
        "Ghosh, J., Li, Y. and Mitra, R. (2018). On the use of Cauchy prior distributions for Bayesian "
        "logistic regression. *Bayesian Analysis 13*."
    ),
    "Hinne and others, 2020": (
        "Hinne, M., Gronau, Q. F., van den Bergh, D. and Wagenmakers, E.-J. (2020). A conceptual "
        "introduction to Bayesian model averaging. *Advances in Methods and Practices in Psychological "
        "Science 3*."
    ),
    "Jeffreys, 1961": (
        "Jeffreys, H. (1961). Theory of Probability, third edition. *Oxford University Press*."
    ),
    "Kass and Raftery, 1995": ("Kass, R. E. and Raftery, A. E. (1995). Bayes factors. *JASA 90*."),
    "Klugkist, Kato and Hoijtink, 2005": (
        "Klugkist, I., Kato, B. and Hoijtink, H. (2005). Bayesian model selection using encompassing "
        "priors. *Statistica Neerlandica 59*."
    ),
    "Marin and Robert, 2010": (
        "Marin, J.-M. and Robert, C. P. (2010). Importance sampling methods for Bayesian discrimination "
        "between embedded models. *Frontiers of Statistical Decision Making and Bayesian Analysis, "
        "Springer*."
    ),
    "Meng and Wong, 1996": (
        "Meng, X.-L. and Wong, W. H. (1996). Simulating ratios of normalizing constants via a simple "
        "identity. *Statistica Sinica 6*."
    ),
    "Neal, 2001": ("Neal, R. M. (2001). Annealed importance sampling. *Statistics and Computing 11*."),
    "Rouder and others, 2012": (
        "Rouder, J. N., Morey, R. D., Speckman, P. L. and Province, J. M. (2012). Default Bayes factors for "
        "ANOVA designs. *Journal of Mathematical Psychology 56*."
    ),
    "Schad and others, 2022": (
        "Schad, D. J., Nicenboim, B., Bürkner, P.-C., Betancourt, M. and Vasishth, S. (2022). Workflow "
        "techniques for the robust use of Bayes factors. *Psychological Methods 28*."
    ),
    "Schäfer and Chopin, 2013": (
        "Schäfer, C. and Chopin, N. (2013). Sequential Monte Carlo on large binary sampling spaces. "
        "*Statistics and Computing 23*."
    ),
    "Schönbrodt and Wagenmakers, 2018": (
        "Schönbrodt, F. D. and Wagenmakers, E.-J. (2018). Bayes factor design analysis: planning for "
        "compelling evidence. *Psychonomic Bulletin & Review 25*."
    ),
    "Tierney and Kadane, 1986": (
        "Tierney, L. and Kadane, J. B. (1986). Accurate approximations for posterior moments and marginal "
        "densities. *JASA 81*."
    ),
    "Tierney, 1994": (
        "Tierney, L. (1994). Markov chains for exploring posterior distributions. *Annals of Statistics 22*."
    ),
    "Vehtari, Gelman and Gabry, 2017": (
        "Vehtari, A., Gelman, A. and Gabry, J. (2017). Practical Bayesian model evaluation using "
        "leave-one-out cross-validation and WAIC. *Statistics and Computing 27*."
    ),
    "Zellner, 1986": (
        "Zellner, A. (1986). On assessing prior distributions and Bayesian regression analysis with g-prior "
        "distributions. *Bayesian Inference and Decision Techniques, North-Holland*."
    ),
}


def draws_of(diagnostics: Mapping[str, Any]) -> str:
    """Return the key of what made the posterior draws behind some diagnostics."""
    return "fallback" if diagnostics.get("own_draws") else diagnostics.get("route", "fit")


def methods_of(asked: str, diagnostics: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the keys of the methods that a marginal likelihood was really computed by."""
    if diagnostics.get("parameters") == 0:
        return ("exact",)
    if "parameters" not in diagnostics:  # a submodel, which is one member of a batch unless it was sampled
        return ("batch" if asked == "importance" else "bridge",)
    is_bridge = asked in ("bridge", "tempering")
    estimator = ("annealed" if diagnostics.get("annealing_steps") else "bridge") if is_bridge else asked
    has_draws = diagnostics.get("draws") or diagnostics.get("own_draws")
    return (estimator, draws_of(diagnostics)) if has_draws else (estimator,)
