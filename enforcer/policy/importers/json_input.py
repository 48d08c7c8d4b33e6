"""A JSON policy of another tool, which remembers the keys that nobody has asked for."""

import json
import re
from collections.abc import Iterator
from typing import Any

from enforcer.errors import PolicyError
from enforcer.policy.mistakes import error_at, nearest, quoted
from enforcer.policy.model import Source

_LARGEST_NUMBER = 2**63


class JsonObject:
    """Each getter returns None or nothing for a missing key, and refuses a wrong type."""

    def __init__(self, data: dict[str, Any], text: str, path: str, prefix: str = "") -> None:
        self._data = data
        self._text = text
        self._path = path
        self._prefix = prefix
        self._asked: set[str] = set()
        self._children: list[JsonObject] = []

    def __contains__(self, key: str) -> bool:
        return key in self._data

    def name(self, key: str) -> str:
        return self._prefix + key

    def error(self, key: str, cause: str) -> PolicyError:
        return error_at(_source_of(key, self._text, self._path), f"{self.name(key)}: {cause}")

    def _wrong(self, key: str, expected: str, value: object) -> PolicyError:
        return self.error(key, f"expected {expected}, found {quoted(json.dumps(value))}")

    def raw(self, key: str) -> Any:
        self._asked.add(key)
        return self._data.get(key)

    def _typed(self, key: str, kind: type, expected: str) -> Any:
        value = self.raw(key)
        if value is not None and not isinstance(value, kind):
            raise self._wrong(key, expected, value)
        return value

    def flag(self, key: str) -> bool | None:
        value: bool | None = self._typed(key, bool, "true or false")
        return value

    def string(self, key: str) -> str | None:
        value: str | None = self._typed(key, str, "a string")
        return value

    def number(self, key: str) -> float | None:
        value = self.raw(key)
        return None if value is None else self._as_number(key, value)

    def _as_number(self, key: str, value: object) -> float:
        if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,15}(\.[0-9]+)?\s*", value):
            value = float(value)
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise self._wrong(key, "a number", value)
        if not 0 <= value < _LARGEST_NUMBER:
            raise self._wrong(key, "a number from 0 up", value)
        return int(value) if value == int(value) else value

    def items(self, key: str) -> list[Any]:
        value = self.raw(key)
        return value if isinstance(value, list) else [] if value is None else [value]

    def strings(self, key: str) -> list[str]:
        for item in self.items(key):
            if not isinstance(item, str):
                raise self._wrong(key, "a list of strings", item)
        return [item.strip() for item in self.items(key)]

    def ports(self, key: str) -> list[int]:
        numbers = [self._as_number(key, item) for item in self.items(key)]
        for number in numbers:
            if not isinstance(number, int) or not 1 <= number <= 65535:
                raise self._wrong(key, "ports from 1 to 65535", number)
        return sorted({int(number) for number in numbers})

    def mapping(self, key: str) -> dict[str, Any]:
        return self._typed(key, dict, "an object") or {}

    def section(self, key: str) -> "JsonObject":
        return self.child(key, self.mapping(key))

    def child(self, key: str, data: object) -> "JsonObject":
        if not isinstance(data, dict):
            raise self._wrong(key, "an object", data)
        self._children.append(JsonObject(data, self._text, self._path, f"{self.name(key)}."))
        return self._children[-1]

    def unused(self) -> Iterator[tuple[str, str]]:
        """Each key that gave nothing, and why."""
        for key, value in self._data.items():
            if key not in self._asked:
                similar = nearest(key, self._asked)
                hint = f"; did you mean {similar!r}?" if similar else ""
                yield self.name(key), f"unknown key{hint}"
            elif value is None:
                yield self.name(key), "it is null"
        for child in self._children:
            yield from child.unused()


def _source_of(key: str, text: str, path: str, occurrence: int = 0) -> Source:
    """The `json` module keeps no positions, so the key is looked for in the text."""
    places = [found.start() for found in re.finditer(re.escape(f'"{key}"') + r"\s*:", text)]
    return Source(path, text.count("\n", 0, places[occurrence]) + 1 if places else 1)


def _strict(text: str) -> str:
    """Without the comments and final commas that editors allow. Lines keep their numbers."""
    for extra in (r"//[^\n]*|/\*(?:.*?\*/|.*)", r",(?=\s*[\]}])"):
        text = re.sub(
            rf'("(?:[^"\\\n]|\\.)*+"?)|{extra}',
            lambda found: found[1] or " " + "\n" * found[0].count("\n"),
            text,
            flags=re.DOTALL,
        )
    return text


def parse_json(text: str, path: str) -> JsonObject:
    text = _strict(text)

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        data = {}
        for key, value in pairs:
            if key in data:
                raise error_at(_source_of(key, text, path, -1), f"repeated key {quoted(key)}")
            data[key] = value
        return data

    try:
        data = json.loads(text, object_pairs_hook=without_repeats)
        # Anything too deep to be shown in a message is refused here, once.
        json.dumps([[[[[[[[[[data]]]]]]]]]])
    except json.JSONDecodeError as error:
        raise error_at(Source(path, error.lineno), f"not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise error_at(Source(path, 1), "too deeply nested, or a number is too long") from None
    if not isinstance(data, dict):
        raise error_at(Source(path, 1), "expected a JSON object")
    return JsonObject(data, text, path)
