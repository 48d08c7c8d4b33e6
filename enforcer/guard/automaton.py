"""Patterns over bytes, compiled to a table that the exec hook can walk in one pass."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from enforcer.errors import PolicyError

MOST_STATES = 8192

# A set of bytes is an integer with one bit for each.
EVERY_BYTE = (1 << 256) - 1
_GLOB_TOKEN = re.compile(rb"\[!?\]?[^\]]*\]|.", re.DOTALL)


class ByteState(NamedTuple):
    """`default` is where a byte with no edge of its own leads."""

    edges: dict[int, int]
    default: int | None
    profile_id: int


def one_of(members: bytes) -> int:
    return sum(1 << byte for byte in set(members))


def none_of(members: bytes) -> int:
    return EVERY_BYTE & ~one_of(members)


def walk(states: Sequence[ByteState], text: bytes) -> int:
    """The profile id that the kernel finds for `text`, or 0."""
    state, found = states[0], 0
    for byte in text:
        following = state.edges.get(byte, state.default)
        if following is None:
            break
        state = states[following]
        found = state.profile_id or found
    return found


class Patterns:
    """A nondeterministic automaton in the making. Methods take a node and return the next.

    Where several patterns match, the one accepted first wins.
    """

    START = 0

    def __init__(self) -> None:
        self._moves: list[list[tuple[int, int]]] = [[]]
        self._jumps: list[list[int]] = [[]]
        self._accepted: list[tuple[int, int]] = []

    def node(self) -> int:
        self._moves.append([])
        self._jumps.append([])
        return len(self._moves) - 1

    def jump(self, source: int, target: int) -> int:
        """Let `target` follow `source` with no byte between them."""
        self._jumps[source].append(target)
        return target

    def byte(self, source: int, members: int) -> int:
        target = self.node()
        self._moves[source].append((members, target))
        return target

    def repeat(self, source: int, members: int) -> int:
        """Any number of these bytes, or none."""
        target = self.jump(source, self.node())
        self._moves[target].append((members, target))
        return target

    def literal(self, source: int, text: bytes) -> int:
        for byte in text:
            source = self.byte(source, 1 << byte)
        return source

    def glob(self, source: int, pattern: bytes, wild: int) -> int:
        """`*`, `?` and `[set]` stand only for bytes in `wild`."""
        for token in _GLOB_TOKEN.findall(pattern):
            if token == b"*":
                source = self.repeat(source, wild)
            elif token == b"?" or len(token) > 1:
                members = (b for b in range(256) if fnmatch.fnmatchcase(bytes([b]), token))
                source = self.byte(source, one_of(bytes(members)) & wild)
            else:
                source = self.literal(source, token)
        return source

    def accept(self, node: int, profile_id: int) -> None:
        self._accepted.append((node, profile_id))

    def compile(self, what: str) -> list[ByteState]:
        """The subset construction. `what` names the policy key for an error."""
        prospects = self._best_rank_ahead()
        ranks = {node: rank for rank, (node, _) in reversed(list(enumerate(self._accepted)))}
        numbers: dict[tuple[frozenset[int], int], int] = {}
        pending: list[tuple[frozenset[int], int]] = []

        def number(nodes: Iterable[int]) -> int | None:
            reached = self._closure(nodes)
            best = min((ranks[n] for n in reached if n in ranks), default=len(self._accepted))
            # Only a pattern that outranks the match in hand is worth reading on for.
            alive = frozenset(n for n in reached if prospects[n] < best and self._moves[n])
            key = (alive, self._accepted[best][1] if best < len(self._accepted) else 0)
            if key not in numbers and any(key):
                numbers[key] = len(pending)
                pending.append(key)
            return numbers.get(key)

        if number([self.START]) is None:
            return [ByteState({}, None, 0)]
        states: list[ByteState] = []
        for nodes, profile_id in pending:
            if len(pending) > MOST_STATES:
                raise PolicyError(
                    f"the guard's {what} patterns need more than {MOST_STATES} states",
                    "use fewer patterns, or fewer wildcards in each",
                )
            ways = [(members, number(targets)) for members, targets in self._ways_on(nodes)]
            states.append(_state(ways, profile_id))
        return _with_dead_end(states)

    def _closure(self, nodes: Iterable[int]) -> set[int]:
        reached = set(nodes)
        pending = list(reached)
        while pending:
            fresh = set(self._jumps[pending.pop()]) - reached
            reached |= fresh
            pending += fresh
        return reached

    def _ways_on(self, nodes: frozenset[int]) -> list[tuple[int, list[int]]]:
        """All 256 bytes, split into groups that lead to the same nodes."""
        targets_by_members: dict[int, list[int]] = {}
        for node in sorted(nodes):
            for members, target in self._moves[node]:
                targets_by_members.setdefault(members, []).append(target)
        groups: list[tuple[int, list[int]]] = [(EVERY_BYTE, [])]
        for members, targets in targets_by_members.items():
            inside = [(group & members, known + targets) for group, known in groups]
            outside = [(group & ~members, known) for group, known in groups]
            groups = [group for group in inside + outside if group[0]]
        return groups

    def _best_rank_ahead(self) -> list[int]:
        sources: list[list[int]] = [[] for _ in self._moves]
        for node, moves in enumerate(self._moves):
            for target in [target for _, target in moves] + self._jumps[node]:
                sources[target].append(node)
        best = [len(self._accepted)] * len(self._moves)
        for rank, (node, _) in enumerate(self._accepted):
            pending = [node]
            while pending:
                if best[current := pending.pop()] > rank:
                    best[current] = rank
                    pending += sources[current]
        return best


# Stands for "no way on" among the edges of a state that has a default.
_DEAD_END = -1


def _state(ways: list[tuple[int, int | None]], profile_id: int) -> ByteState:
    weights: Counter[int | None] = Counter()
    for members, target in ways:
        weights[target] += members.bit_count()
    default = weights.most_common(1)[0][0]
    edges = {
        byte: _DEAD_END if target is None else target
        for members, target in ways
        if target != default
        for byte in _bytes_in(members)
    }
    return ByteState(edges, default, profile_id)


def _bytes_in(members: int) -> Iterable[int]:
    while members:
        lowest = members & -members
        yield lowest.bit_length() - 1
        members ^= lowest


def _with_dead_end(states: list[ByteState]) -> list[ByteState]:
    for state in states:
        for byte, target in state.edges.items():
            if target == _DEAD_END:
                state.edges[byte] = len(states)
    return [*states, ByteState({}, None, 0)]
