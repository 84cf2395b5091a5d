"""Read a statement's text. It is parsed, and never executed."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from pymc_evidence.hypotheses.names import NUMBER, Names, Reference
from pymc_evidence.hypotheses.statement import FUNCTIONS, Comparison, Expression

MAX_LENGTH = 2000
MAX_DEPTH = 20
_SYMBOL = re.compile(rf"({'|'.join(FUNCTIONS)})(?=\s*\()|\*\*|<=|>=|==|[-+*/^()<>=&]")
_WORD = re.compile(r"\w[\w.:|]*")
_RELATIONS = ("=", "==", "<", ">", "<=", ">=")
_HINTS = {
    "and": "Join comparisons with &.",
    **dict.fromkeys(
        ("or", "|"), "Alternatives are hypotheses of their own: pass each to `compare_hypotheses`."
    ),
    **dict.fromkeys(
        ("not", "!", "~"), 'To test a statement against its opposite, pass against="complement".'
    ),
}
Step = float | Reference | str


class _Token(NamedTuple):
    value: Step
    start: int
    end: int


def parse(text: str, names: Names) -> list[Comparison]:
    """Return the comparisons that a statement joins."""
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"The statement has {len(text)} characters, and at most {MAX_LENGTH} are read. Name a whole "
            "vector, or declare a Deterministic."
        )
    try:
        return _Parser(text, list(_tokens(text, names))).read()
    except ValueError as error:
        raise ValueError(
            f"In the statement {text if len(text) < 80 else text[:77] + '...'!r}: {error}"
        ) from None


def _tokens(text: str, names: Names) -> Iterator[_Token]:
    place = 0
    while (place := len(text) - len(text[place:].lstrip())) < len(text):
        found = [_Token(m[0], *m.span()) for m in [_SYMBOL.match(text, place)] if m]
        found += [_Token(float(m[0]), *m.span()) for m in [NUMBER.match(text, place)] if m]
        found += [_Token(r, place, place + len(r.text)) for r in [names.read(text, place)] if r]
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
        "name that."
    )


class _Parser:
    def __init__(self, text: str, tokens: list[_Token]) -> None:
        self._text, self._tokens, self._place = text, [*tokens, _Token("", len(text), len(text))], 0

    def read(self) -> list[Comparison]:
        found = self._conjunction(0)
        self._expect("", "an operator or &")
        return found

    def _take(self, *symbols: str) -> str | None:
        value = self._tokens[self._place].value
        if isinstance(value, str) and value in symbols:
            self._place += 1
            return value
        return None

    def _expect(self, symbol: str, what: str) -> None:
        if self._take(symbol) is None:
            raise self._error(what)

    def _error(self, what: str) -> ValueError:
        rest = self._text[self._tokens[self._place].start :]
        return ValueError(f"Expected {what} {f'before {rest[:20]!r}' if rest else 'at the end'}.")

    def _deeper(self, depth: int) -> int:
        if depth >= MAX_DEPTH:
            raise ValueError(
                f"It is nested more than {MAX_DEPTH} levels deep. Simplify it, or declare a Deterministic."
            )
        return depth + 1

    def _conjunction(self, depth: int) -> list[Comparison]:
        found = self._chain(depth)
        while self._take("&"):
            found += self._chain(depth)
        return found

    def _encloses_comparison(self) -> bool:
        level = 0
        for value, _, _ in self._tokens[self._place :]:
            level += (value == "(") - (value == ")")
            if level <= 0 or value in _RELATIONS:
                return level > 0
        return False

    def _chain(self, depth: int) -> list[Comparison]:
        if self._encloses_comparison():
            self._take("(")
            found = self._conjunction(self._deeper(depth))
            self._expect(")", "a closing parenthesis")
            return found
        sides, relations = [self._expression(depth)], []
        while relation := self._take(*_RELATIONS):
            relations.append(relation)
            sides.append(self._expression(depth))
        if not relations:
            raise self._error("a comparison (=, <, >, <= or >=)")
        return [_compare(left, r, right) for (left, right), r in zip(pairwise(sides), relations, strict=True)]

    def _expression(self, depth: int) -> Expression:
        start, steps = self._tokens[self._place].start, self._sum(depth)
        return Expression(tuple(steps), self._text[start : self._tokens[self._place - 1].end])

    def _sum(self, depth: int) -> list[Step]:
        steps = self._product(depth)
        while operation := self._take("+", "-"):
            steps += [*self._product(depth), operation]
        return steps

    def _product(self, depth: int) -> list[Step]:
        steps = self._signed(depth)
        while operation := self._take("*", "/"):
            steps += [*self._signed(depth), operation]
        return steps

    def _signed(self, depth: int) -> list[Step]:
        if sign := self._take("+", "-"):
            return [*self._signed(self._deeper(depth)), *["negate"] * (sign == "-")]
        steps = self._atom(depth)
        return [*steps, *self._signed(self._deeper(depth)), "**"] if self._take("**", "^") else steps

    def _atom(self, depth: int) -> list[Step]:
        if not isinstance(value := self._tokens[self._place].value, str):
            self._place += 1
            return [value]
        function = self._take(*FUNCTIONS)
        self._expect("(", "a name or a number")
        steps = self._sum(self._deeper(depth))
        self._expect(")", "a closing parenthesis")
        return [*steps, function] if function else steps


def _compare(left: Expression, relation: str, right: Expression) -> Comparison:
    sizes = {reference.text: len(reference.places) for reference in left.references + right.references}
    if not sizes or not all(sizes.values()):
        raise ValueError(
            f"{left.text} {relation} {right.text} names no parameter, so it is always true or impossible."
        )
    if len(set(sizes.values()) - {1}) > 1:
        raise ValueError(f"Vectors are compared entry by entry, but their sizes differ: {sizes}.")
    if relation[0] == "<":
        return Comparison(right, relation.replace("<", ">"), left)
    if relation[0] == ">":
        return Comparison(left, relation, right)
    return Comparison(_inside(left, right), "=", _inside(right, left))


def _inside(side: Expression, other: Expression) -> Expression:
    """Take e for abs(e), or for a positive power of e, where that is to be zero. The limit is the same."""
    steps = side.steps
    while other.steps == (0.0,):
        if steps[-1] == "abs":
            steps = steps[:-1]
        elif steps[-1] == "**" and isinstance(steps[-2], float) and steps[-2] >= 1 and steps[-2].is_integer():
            steps = steps[:-2]
        else:
            break
    return Expression(steps, side.text)
