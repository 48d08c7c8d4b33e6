"""Conditions on the arguments of a system call, such as `arg0 == AF_UNIX || arg1 & O_CREAT`.

libseccomp can test an argument once in a rule. Whatever needs more is rewritten as a set of bit
patterns, each of which is one masked comparison.
"""

import itertools
import re

from enforcer.policy.isolation_model import Alternatives, Condition
from enforcer.policy.mistakes import BadValue, nearest, quoted
from enforcer.policy.syscall_constants import constants

MAX_ALTERNATIVES = 512
_MAX_NESTING = 16
_LOW_HALF = 2**32 - 1
_WHOLE = 2**64 - 1
_COMPARISON = re.compile(r"arg([0-5])\s*(==|!=|<=|>=|<|>|&|in\b)(.*)", re.ASCII | re.DOTALL)
_NUMBER = re.compile(r"-?(0[xX][0-9a-fA-F]{1,16}|0[oO]?[0-7]{1,22}|0|[1-9][0-9]{0,19})")

# A mask, and the value that the masked bits must have.
Pattern = tuple[int, int]


def parse_conditions(text: str, *, refusing: bool = False) -> Alternatives:
    """`refusing` says that a match refuses the call.

    The kernel ignores the upper half of an `int` argument, so such a test must ignore it too, or
    setting one high bit would get the call past it.
    """
    alternatives: list[tuple[Condition, ...]] = []
    for conjunction in text.split("||"):
        by_argument: dict[int, list[list[Condition]]] = {}
        for atom in conjunction.split("&&"):
            argument, choices = _comparison(atom.strip(), refusing=refusing)
            by_argument.setdefault(argument, []).append(choices)
        combinations = itertools.product(*(_all_of(by_argument[n]) for n in sorted(by_argument)))
        alternatives += itertools.islice(combinations, MAX_ALTERNATIVES + 1)
        _check_count(len(alternatives))
    return tuple(dict.fromkeys(alternatives))


def _check_count(count: int) -> None:
    if count > MAX_ALTERNATIVES:
        raise BadValue(f"the condition has more than {MAX_ALTERNATIVES} alternatives")


def _comparison(text: str, *, refusing: bool) -> tuple[int, list[Condition]]:
    match = _COMPARISON.fullmatch(text)
    if not match:
        fix = "write argN, then one of == != < <= > >= & in, then a value; N is 0 to 5"
        raise BadValue(f"{quoted(text)} is not a condition", fix)
    argument, operator, value = int(match[1]), match[2], parse_value(match[3])
    if operator == "&":
        bits = [1 << bit for bit in range(64) if value >> bit & 1]
        return argument, [Condition(argument, "==", bit, bit) for bit in bits]
    narrow = refusing and 0 <= value <= _LOW_HALF and operator in ("==", "<", "<=", "in")
    if operator == "in":
        return argument, [Condition(argument, "==", 0, ~value & (_LOW_HALF if narrow else _WHOLE))]
    # A negative `int` arrives with its upper half set or clear, as the caller's compiler chose.
    if narrow or (-(2**31) <= value < 0 and operator in ("==", "!=")):
        patterns = _patterns(operator, value & _LOW_HALF, _LOW_HALF)
        return argument, [Condition(argument, "==", bits, mask) for mask, bits in patterns]
    if value < 0 and operator not in ("==", "!="):
        raise BadValue(f"{quoted(text)}: arguments are compared without a sign")
    return argument, [Condition(argument, operator, value & _WHOLE)]


def _all_of(tests: list[list[Condition]]) -> list[Condition]:
    """The alternatives for one argument that satisfy every one of `tests`."""
    if len(tests) == 1 or not all(tests):
        return min(tests, key=len)
    patterns: list[Pattern] = [(0, 0)]
    for choices in tests:
        patterns = sorted(
            {
                (mask | other_mask, bits | other_bits)
                for choice in choices
                for other_mask, other_bits in _as_patterns(choice)
                for mask, bits in patterns
                if not (bits ^ other_bits) & mask & other_mask
            }
        )
        _check_count(len(patterns))
    return [Condition(tests[0][0].argument, "==", bits, mask) for mask, bits in patterns]


def _as_patterns(condition: Condition) -> list[Pattern]:
    if condition.mask is not None:
        return [(condition.mask, condition.value)]
    return _patterns(condition.operator, condition.value, _WHOLE)


def _patterns(operator: str, value: int, width: int) -> list[Pattern]:
    """Disjoint patterns: each agrees with `value` above some bit, and differs at that bit."""
    patterns = [(width, value)] if operator in ("==", "<=", ">=") else []
    for bit in range(width.bit_length()):
        if operator == "!=" or operator[0] == ("<" if value >> bit & 1 else ">"):
            mask = width >> bit << bit
            patterns.append((mask, (value ^ 1 << bit) & mask))
    return patterns


def parse_value(text: str) -> int:
    """Numbers and constants, with `|`, `~` and brackets."""
    tokens = re.findall(r"-?\w+|\S", text)[::-1]
    value = _union(tokens, 0)
    if tokens:
        raise BadValue(f"unexpected {quoted(tokens[-1])} in {quoted(text.strip())}")
    return value


def _union(tokens: list[str], depth: int) -> int:
    value = _term(tokens, depth)
    while tokens and tokens[-1] == "|":
        tokens.pop()
        value |= _term(tokens, depth)
    return value


def _term(tokens: list[str], depth: int) -> int:
    if not tokens:
        raise BadValue("a value is missing")
    if depth > _MAX_NESTING:
        raise BadValue("the value is nested too deeply")
    token = tokens.pop()
    if token == "~":
        return ~_term(tokens, depth + 1)
    if token != "(":
        return _literal(token)
    value = _union(tokens, depth + 1)
    if not tokens or tokens.pop() != ")":
        raise BadValue("a closing bracket is missing")
    return value


def _literal(token: str) -> int:
    if _NUMBER.fullmatch(token):
        value = int(token, 8 if re.match(r"-?0[0-7]", token) else 0)
        if not -(2**63) <= value <= _WHOLE:
            raise BadValue(f"{quoted(token)} does not fit in 64 bits")
        return value
    if token not in constants():
        close = nearest(token, constants())
        fix = f"did you mean {close!r}? Otherwise write its number" if close else "write a number"
        raise BadValue(f"unknown constant {quoted(token)}", fix)
    return constants()[token]
