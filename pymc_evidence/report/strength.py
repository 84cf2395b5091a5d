"""The words for the strength of a Bayes factor.

References
----------
Jeffreys (1961). Theory of Probability, third edition. Oxford University Press.
Kass and Raftery (1995). Bayes factors. JASA 90.
"""

import math
from typing import NamedTuple

from pymc_evidence._core.arguments import one_of

_BARE = "not worth more than a bare mention"


class Scale(NamedTuple):
    """Labels, and the log Bayes factors at which the second and the later ones begin."""

    title: str
    steps: tuple[float, ...]
    labels: tuple[str, ...]

    def label(self, log_bf: float) -> str:
        """Name the strength of the evidence, whichever way it points."""
        return self.labels[sum(abs(log_bf) >= step for step in self.steps)]


SCALES = {
    "kass-raftery": Scale(
        "the Kass-Raftery scale", (1.0, 3.0, 5.0), (_BARE, "positive", "strong", "very strong")
    ),
    # Its steps are at half powers of ten.
    "jeffreys": Scale(
        "Jeffreys's scale",
        tuple(math.log(10) * k / 2 for k in (1, 2, 3, 4)),
        (_BARE, "substantial", "strong", "very strong", "decisive"),
    ),
}


def read_scale(scale: str) -> Scale:
    """Check the argument `scale`."""
    return SCALES[one_of("scale", scale, SCALES)]
