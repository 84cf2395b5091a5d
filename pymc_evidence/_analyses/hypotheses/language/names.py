"""The names by which a hypothesis refers to a model's quantities, as `arviz.summary` prints them."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice, product

import numpy as np
import pandas as pd

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.text import quoted

NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_POSITION = re.compile(r"-?[0-9]{1,9}")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}.*")
_MAX_SUGGESTED = 2000
_MAX_BRACKETS = 8  # within one name's labels


@dataclass(frozen=True, eq=False)
class Reference:
    """Some entries of one quantity, by their places in its flattened values."""

    name: str
    places: Array
    text: str


@dataclass(frozen=True)
class AxisLabels:
    """The labels along each axis of a quantity, and the place of each entry in its flattened values."""

    labels: Sequence[Sequence[str]]
    places: Array
    omitted: Sequence[str] = ()  # the reference levels of its factors


def _printed(name: str, labels: Sequence[str]) -> str:
    return f"{name}[{', '.join(labels)}]" if labels else name


def _tidy(label: str) -> str:
    return re.sub(r"\s*,\s*", ",", label.strip())


def label_meaning(part: str) -> float | pd.Timestamp | str:
    """Return what is the same in all the ways to write a number or a date."""
    part = part.strip("'\"")
    if NUMBER.fullmatch(part.removeprefix("-")):
        return float(part)
    if _DATE.fullmatch(part):
        with suppress(ValueError):
            return pd.Timestamp(part)
    return part


def _meanings(label: str) -> tuple:
    return tuple(map(label_meaning, _tidy(label).split(",")))


class _Axis:
    """Finds a label, or a position where no label could be taken for one."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._labels, self._keys = [_tidy(label) for label in labels], [_meanings(label) for label in labels]
        numbered = self._keys == [(place,) for place in range(len(labels))]
        self.takes_positions = numbered or not any(
            len(key) == 1 and isinstance(key[0], float) for key in self._keys
        )

    def find(self, text: str) -> int | None:
        key, size = _meanings(text), len(self._labels)
        places = [k for k, label in enumerate(self._labels) if label == text]
        places = places or [k for k, own in enumerate(self._keys) if own == key]
        if len(places) > 1:
            raise ValueError(
                f"The label {text!r} could be any of the entries at positions {places[:8]}. Give that "
                "dimension labels that differ."
            )
        if not places and self.takes_positions and _POSITION.fullmatch(text) and -size <= int(text) < size:
            return int(text)
        return places[0] if places else None


def _pattern(name: str) -> re.Pattern:
    """Match a whole name. Within parentheses spaces do not count, since Bambi adds its own."""
    head, opening, rest = name.partition("(")
    pieces = [re.escape(head + opening), *map(re.escape, re.findall(r"\w+|\S", rest))]
    return re.compile(r"\s*".join(pieces) + r"(?!(?<=\w)\w)")


class Names:
    """Reads references out of text. `layouts` gives, when asked, the layout of each quantity.

    `read_mean` reads a marginal mean at a place in a text, for a model that has any.
    """

    def __init__(
        self,
        layouts: Mapping[str, Callable[[], AxisLabels]],
        observed: Sequence[str] = (),
        read_mean: Callable[[str, int], Reference | None] = lambda text, start: None,
    ) -> None:
        self._layouts, self._observed, self._read_mean = layouts, observed, read_mean
        self._patterns = {name: _pattern(name) for name in layouts}

    def read(self, text: str, start: int) -> Reference | None:
        """Return the reference that begins at a place in the text, if one does."""
        if mean := self._read_mean(text, start):
            return mean
        matches = [(m, name) for name, pattern in self._patterns.items() if (m := pattern.match(text, start))]
        if not matches:
            return None
        match, name = max(matches, key=lambda pair: (pair[0].end(), pair[0][0] == pair[1]))
        if text.startswith("[", match.end()):
            return self._entry(name, match[0], text[match.end() :])
        return Reference(name, self._layouts[name]().places.ravel(), match[0])

    def _entry(self, name: str, typed: str, rest: str) -> Reference:
        # A label can hold brackets and commas of its own, so each closing bracket is tried.
        if not (ends := [match.end() for match in re.finditer(r"\]", rest)][:_MAX_BRACKETS]):
            raise ValueError(f"The bracket after {name!r} is not closed.")
        layout = self._layouts[name]()
        axes = [_Axis(labels) for labels in layout.labels]
        for end in ends:
            if (index := _locate(_tidy(rest[1 : end - 1]).split(","), axes)) is not None:
                return Reference(name, layout.places[index].ravel(), typed + rest[:end])
        raise self._no_entry(name, rest[: ends[0]], axes)

    def _no_entry(self, name: str, brackets: str, axes: list[_Axis]) -> ValueError:
        wanted, parts = name + brackets, _meanings(brackets[1:-1])
        if not axes:
            return ValueError(f"{name!r} is a scalar, so {wanted!r} names nothing. Leave the brackets out.")
        reason = ""
        if omitted := [level for level in self._layouts[name]().omitted if label_meaning(level) in parts]:
            reason = f"{omitted[0]!r} is the reference level, which has no coefficient of its own. "
        elif any(isinstance(part, float) for part in parts) and not all(a.takes_positions for a in axes):
            reason = "Its labels are numbers, so a number is a label and never a position. "
        return ValueError(f"The model has no {wanted!r}. {reason}{_nearest(wanted, self._entries(name))}")

    def _entries(self, name: str) -> list[str]:
        labels = islice(product(*self._layouts[name]().labels), _MAX_SUGGESTED)
        return [_printed(name, at) for at in labels]

    def labels(self, reference: Reference) -> list[tuple[str, ...]]:
        """Return the labels of each entry of a reference."""
        layout = self._layouts[reference.name]()
        rows = np.argwhere(np.ones(layout.places.shape))[np.argsort(layout.places, axis=None)]
        return [
            tuple(axis[k] for axis, k in zip(layout.labels, rows[place], strict=True))
            for place in reference.places
        ]

    def entries(self, reference: Reference) -> list[Reference]:
        """Return each entry of a reference by itself, named as a summary prints it."""
        texts = [_printed(reference.name, at) for at in self.labels(reference)]
        if len(set(texts)) < len(texts):
            raise ValueError(
                f"Some entries of {reference.text!r} have the same name. Give them labels that differ."
            )
        places = reference.places[:, None]
        return [Reference(reference.name, own, text) for own, text in zip(places, texts, strict=True)]

    def unknown(self, word: str) -> ValueError:
        """Return the error for a name that the model does not have."""
        if word in self._observed:
            return ValueError(
                f"{word!r} is observed. A hypothesis is about free variables and Deterministics."
            )
        if get_close_matches(word, ["complement"], 1, 0.8):
            return ValueError(f'The model has no variable {word!r}. Did you mean "complement", by itself?')
        known = list(self._layouts)
        known += [entry for name in known[:50] for entry in self._entries(name) if f"[{word}]" in entry]
        return ValueError(f"The model has no variable {word!r}. {_nearest(word, known)}")

    def calls(self, function: str) -> list[str]:
        """Return the names that look like calls of a function, as Bambi's terms may."""
        return [name for name in self._layouts if name.startswith(f"{function}(")]


def _locate(parts: list[str], axes: list[_Axis]) -> tuple[int, ...] | None:
    """Match comma-separated parts to the leading axes."""
    if not parts or not axes:
        return None if parts else ()
    for count in range(1, len(parts) + 1):
        place = axes[0].find(",".join(parts[:count]))
        if place is not None and (rest := _locate(parts[count:], axes[1:])) is not None:
            return place, *rest
    return None


def _nearest(word: str, known: list[str]) -> str:
    near = [n for n in known if f"[{word}]" in n or sorted(n.split(":")) == sorted(word.split(":"))]
    near = near[:3] or get_close_matches(word, known, 3, 0.5)
    if near:
        return f"Did you mean {' or '.join(map(repr, near))}?"
    return f"It has {quoted(known)}."
