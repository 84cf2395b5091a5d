"""What a result was computed from, in the words that a methods section needs."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pymc_evidence._core.text import listed
from pymc_evidence._core.version import __version__


class Provenance(NamedTuple):
    """The priors, as clauses such as "mu ~ Normal(mu=0, sigma=1)", and the keys of `report.methods.METHODS`.

    Where models are compared, `priors` are those that they do not all share, and `shared` are the rest.
    """

    priors: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()
    methods: tuple[str, ...] = ()
    version: str = __version__

    def to_json(self) -> str:
        """Return the form in which a result holds it."""
        return json.dumps(self._asdict())

    @classmethod
    def from_json(cls, text: str | None) -> "Provenance":
        """Read that form. A result of an early release has none."""
        if text is None:
            return cls(version="")
        found = json.loads(text)
        return cls(tuple(found["priors"]), tuple(found["shared"]), tuple(found["methods"]), found["version"])

    def with_methods(self, methods: Iterable[str]) -> "Provenance":
        """Add some methods."""
        return self._replace(methods=tuple(dict.fromkeys([*self.methods, *methods])))

    @classmethod
    def of_comparison(cls, models: Sequence["Provenance"], names: Sequence[object]) -> "Provenance":
        """Join those of some named models. Where a variable has several priors, each is given its models."""
        clauses = list(dict.fromkeys(clause for model in models for clause in model.priors))
        shared = [clause for clause in clauses if all(clause in model.priors for model in models)]
        variables = Counter(clause.partition(" ~ ")[0] for clause in clauses)

        def with_owners(clause: str) -> str:
            if variables[clause.partition(" ~ ")[0]] == 1:
                return clause
            owners = (name for name, model in zip(names, models, strict=True) if clause in model.priors)
            return f"{clause} in {listed(owners)}"

        versions = {model.version for model in models}
        return cls(
            priors=tuple(with_owners(clause) for clause in clauses if clause not in shared),
            shared=tuple(shared),
            version=versions.pop() if len(versions) == 1 else "",
        ).with_methods(method for model in models for method in model.methods)
