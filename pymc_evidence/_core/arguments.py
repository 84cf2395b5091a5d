"""Checks of the arguments that several public functions share."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, cast

import numpy as np

from pymc_evidence._core.text import quoted

RandomSeed = int | Sequence[int] | np.random.Generator | np.random.RandomState | None


def generator(random_seed: RandomSeed) -> np.random.Generator:
    """Return a private generator, seeded as the user asked."""
    if isinstance(random_seed, np.random.Generator | np.random.RandomState):
        return np.random.default_rng(list(random_seed.bytes(16)))
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"`random_seed` must be a non-negative integer or a NumPy generator, not {random_seed!r}."
        ) from None


def whole_number(name: str, value: object, minimum: int) -> int:
    """Return a count, or say what is wrong with it."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or (count := int(cast(float, value))) < minimum:
        raise ValueError(f"`{name}` must be a whole number of at least {minimum}, not {value!r}.")
    return count


def positive_number(name: str, value: object) -> float:
    """Return a finite positive number, or say what is wrong with it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"`{name}` must be a positive number, not {value!r}.")
    return float(value)


def one_of(name: str, value: object, choices: Iterable[str], what: str = "") -> str:
    """Return a choice, or list the valid ones. `what` says what they are, if the argument's name does not."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    near = get_close_matches(str(value).lower(), choices, 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise ValueError(
        f"Unknown {what or name} {value!r}.{hint} Choose `{name}` from {', '.join(map(repr, choices))}."
    )


def names(argument: str, value: object) -> list[str]:
    """Return a list of names, given one or several."""
    if value is None:
        return []
    found = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in found):
        raise TypeError(f'`{argument}` must be a list of names, such as ["sigma"], not {value!r}.')
    return cast(list[str], found)


def optional_names(argument: str, value: object) -> list[str] | None:
    """Return a list of names, or None if the argument was left out, which differs from an empty list."""
    return None if value is None else names(argument, value)


def optional_log_jacobian(value: Any) -> float | None:
    """Return a finite `log_jacobian`, or None if it was left out."""
    number = value[()] if isinstance(value, np.ndarray) else value
    if number is not None and (
        isinstance(number, bool) or not isinstance(number, Real) or not np.isfinite(float(number))
    ):
        given = f"{np.size(value)} of them" if np.ndim(value) else repr(value)
        raise ValueError(
            f"`log_jacobian` must be one finite number, not {given}. It is the sum over the observations of "
            "log|dz/dy|, such as -np.log(y).sum() for z = log(y)."
        )
    return None if number is None else float(number)


def log_jacobians_by_model(given: object, models: Sequence[Hashable]) -> list[float | None]:
    """Return each model's `log_jacobian`, given a dict by name, or one for each in order."""
    if given is None:
        given = {}
    if isinstance(given, Mapping) and set(given) <= set(models):
        given = [given.get(name) for name in models]
    if not isinstance(given, tuple | list) or len(given) != len(models):
        raise ValueError(
            "`log_jacobian` must say which model's response was transformed, as in "
            f"log_jacobian={{{models[-1]!r}: -np.log(y).sum()}}. The models are {quoted(models)}."
        )
    return [optional_log_jacobian(value) for value in given]


def require_executor(executor: object) -> None:
    """Refuse an `executor` that is given and is none."""
    if isinstance(executor, type):
        raise TypeError(f"`executor` must be an instance, as in `with {executor.__name__}() as executor:`.")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"`executor` must be a `concurrent.futures` executor, not {type(executor).__name__}.")


def probability(name: str, value: object, remedy: str = "") -> float:
    """Check a number that lies strictly between zero and one."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(
            f"`{name}` must lie between 0 and 1, and be neither; not {value!r}. {remedy}".strip()
        )
    return float(value)


def setting_name(build: Callable) -> str:
    """Return what the user calls the setting: the name of their function's first parameter."""
    try:
        return next(iter(inspect.signature(build).parameters), "setting")
    except ValueError:  # a built-in
        return "setting"


def null_values(null: object) -> dict[str, float]:
    """Check the argument `null`."""
    given = {} if null is None else null
    if not isinstance(given, Mapping) or not all(
        isinstance(v, Real) and np.isfinite(float(v)) for v in given.values()
    ):
        raise TypeError(f'`null` must be a dict from names to numbers, such as {{"omega": 1}}, not {null!r}.')
    return {name: float(value) for name, value in given.items()}
