"""A Bernoulli response with the probit link, whose logp and gradient hold far into the tails.

PyMC takes the log of a probability that has already rounded to 0 or 1. Samplers start out there when the
predictors are unscaled, and then never leave.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import BernoulliRV


def probit_response(name: str, eta: TensorVariable, observed: Any, **kwargs: Any) -> TensorVariable:
    """Declare observed events whose probabilities are Phi(eta)."""
    x = eta.type()
    return _Probit(name, _NormalCdf([x], [pt.erfc(-x / np.sqrt(2)) / 2])(eta), observed=observed, **kwargs)


class _NormalCdf(OpFromGraph):
    """Keeps the link in one piece through PyMC's rewrites, so that the logp can read its argument."""


def _log_normal_cdf(x: TensorVariable) -> TensorVariable:
    near = pt.maximum(x, -30.0)
    far = near - x + 30.0
    # Below -30 the log goes on as its asymptotic series, to within 1e-7.
    beyond = 0.5 * (far * far - 900.0) + pt.log(far / 30.0) + (1 / (far * far + 2.5) - 1 / 902.5)
    return pt.log(0.5 * pt.erfc(-near / np.sqrt(2))) - beyond


class _ProbitRV(BernoulliRV):
    """Is drawn as a Bernoulli on every backend, and differs only in its logp."""


class _Probit(pm.Bernoulli):
    rv_op = _ProbitRV()

    def logp(value: TensorVariable, p: TensorVariable) -> TensorVariable:
        if not (p.owner and isinstance(p.owner.op, _NormalCdf)):  # the user has replaced the probabilities
            return pm.logp(pm.Bernoulli.dist(p), value)
        logp = _log_normal_cdf((2 * value - 1) * p.owner.inputs[0])
        return pt.switch((value < 0) | (value > 1), -np.inf, logp)
