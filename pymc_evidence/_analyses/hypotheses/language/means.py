"""Read a marginal mean, such as `mean(dose=1.0, supp=OJ)`: levels of factors, and values of covariates."""

import math
import re
from typing import NamedTuple

from pymc_evidence._analyses.hypotheses.language.names import label_meaning
from pymc_evidence._core.text import quoted
from pymc_evidence._model.reading.margins import Margins

MEAN = re.compile(r"mean\s*\(")
_SETTING = re.compile(r"(?:^|,)\s*([^,=]+?)\s*=")
_MAX_PARENTHESES = 8  # within one mean's labels


class Mean(NamedTuple):
    """The number of each factor's level, each covariate's value, and where the mean's text ends."""

    cell: dict[str, int]
    covariates: dict[str, float]
    end: int


def read_mean(text: str, start: int, margins: Margins) -> Mean:
    """Read the mean whose parenthesis opens just before `start`."""
    errors = []
    # A label can hold parentheses of its own, so each closing one is tried.
    for closing in list(re.finditer(r"\)", text[start:]))[:_MAX_PARENTHESES]:
        try:
            return Mean(*_settings(text[start : start + closing.start()], margins), start + closing.end())
        except ValueError as error:
            inside = text[start : start + closing.start()]
            errors += [error] * (inside.count("(") <= inside.count(")"))
    raise errors[0] if errors else ValueError("The parenthesis after mean is not closed.")


def _settings(inside: str, margins: Margins) -> tuple[dict[str, int], dict[str, float]]:
    before, *pieces = _SETTING.split(inside)
    if before.strip():
        raise ValueError(
            "A mean names a level of each factor in it, as in mean(dose=low, supp=OJ), and not "
            f"mean({inside})."
        )
    cell, covariates = dict[str, int](), dict[str, float]()
    for name, value in zip(pieces[::2], map(str.strip, pieces[1::2]), strict=True):
        column = _column(name.strip("`"), margins)
        if column in cell or column in covariates:
            raise ValueError(f"mean({inside}) gives {column!r} twice. Average two means instead.")
        if column in margins.covariates:
            covariates[column] = _number(column, value)
        else:
            cell[column] = _level(column, value, margins)
    return cell, covariates


def _column(name: str, margins: Margins) -> str:
    known = list(dict.fromkeys([*margins.levels, *margins.covariates]))
    if name in known:
        return name
    # A factor may go by its name in the formula, as C(dose). A transformed covariate has other values.
    if len(behind := margins.columns_of(name) or []) == 1 and behind[0] not in margins.covariates:
        return behind[0]
    raise ValueError(
        f"A mean is of the columns in the formula's common terms, which are {quoted(known)}, not {name!r}."
    )


def _number(column: str, value: str) -> float:
    if not (isinstance(number := label_meaning(value), float) and math.isfinite(number)):
        raise ValueError(f"{column!r} is a covariate, so a mean needs a number for it, not {value!r}.")
    return number


def _level(column: str, value: str, margins: Margins) -> int:
    labels = list(map(str, margins.levels[column]))
    places = [place for place, label in enumerate(labels) if label == value.strip("'\"")]
    places = places or [
        place for place, label in enumerate(labels) if label_meaning(label) == label_meaning(value)
    ]
    if len(places) != 1:
        raise ValueError(f"{value!r} is not one level of {column!r}, whose levels are {quoted(labels)}.")
    return places[0]
