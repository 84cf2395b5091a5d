"""Cut a hypothesis's text into tokens."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from pymc_evidence._analyses.hypotheses.language.hypothesis import FUNCTIONS, Step
from pymc_evidence._analyses.hypotheses.language.names import NUMBER, Names

_SYMBOL = re.compile(rf"({'|'.join(FUNCTIONS)})(?=\s*\()|\*\*|<=|>=|==|[-+*/^()<>=&,]")
_WORD = re.compile(r"\w[\w.:|]*")
_FRACTION = re.compile(rf"\s*(?P<above>[-+]?{NUMBER.pattern})\s*(/\s*(?P<below>{NUMBER.pattern})\s*)?")
_HINTS = {
    "and": "Join comparisons with &.",
    **dict.fromkeys(
        ("or", "|"), "Alternatives are hypotheses of their own: pass each to `compare_hypotheses`."
    ),
    **dict.fromkeys(
        ("not", "!", "~"), 'To test a hypothesis against its opposite, pass against="complement".'
    ),
}


class Token(NamedTuple):
    """What a stretch of the text stands for."""

    value: Step
    start: int
    end: int


def tokens_of(text: str, names: Names) -> Iterator[Token]:
    """Yield the symbols, numbers, lists and references of a text."""
    place = 0
    while (place := len(text) - len(text[place:].lstrip())) < len(text):
        found = [Token(m[0], *m.span()) for m in [_SYMBOL.match(text, place)] if m]
        found += [Token(float(m[0]), *m.span()) for m in [NUMBER.match(text, place)] if m]
        found += [Token(r, place, place + len(r.text)) for r in [names.read(text, place)] if r]
        found += [_list_at(text, place)] if text[place] == "[" and not found else []
        if not found:
            word = _WORD.match(text, place)
            if hint := _HINTS.get(word[0] if word else text[place]):
                raise ValueError(hint)
            if word and text[word.end() :].lstrip().startswith("("):
                raise _no_function(word[0], names)
            if text[place] == ":" and (before := re.search(r"\w[\w.:|]*$", text[:place])):
                word = _WORD.match(text, before.start())
            raise names.unknown(word[0]) if word else ValueError(f"{text[place]!r} has no meaning here.")
        # Bambi's names begin with digits and hold operators, so the longest reading wins.
        token = max(found, key=lambda candidate: candidate.end)
        if isinstance(token.value, float) and not math.isfinite(token.value):
            raise ValueError(f"The number {text[token.start : token.end]} is too large.")
        yield token
        place = token.end


def _no_function(word: str, names: Names) -> ValueError:
    if terms := names.calls(word):
        return ValueError(f"The model has no such term. Did you mean {' or '.join(map(repr, terms[:3]))}?")
    return ValueError(
        f"The only functions are {', '.join(FUNCTIONS)}. Declare {word}(...) as a Deterministic, and "
        "name that." + " Only a model of `default_model` or of Bambi has marginal means." * (word == "mean")
    )


def _list_at(text: str, start: int) -> Token:
    inside, closed, _ = text[start + 1 :].partition("]")
    items = [item for part in inside.split(",") if (item := _FRACTION.fullmatch(part))]
    if not closed or len(items) <= inside.count(","):
        raise ValueError(
            "A list in square brackets holds numbers, as in [0.2, 1/3]. To compare several names, group them "
            "as (a, b). The brackets of an entry follow its name without a space."
        )
    values = tuple(float(item["above"]) / (float(item["below"] or 1) or math.nan) for item in items)
    if not all(map(math.isfinite, values)):
        raise ValueError(f"The list [{inside}] holds a number that is not finite.")
    return Token(values, start, start + len(inside) + 2)
