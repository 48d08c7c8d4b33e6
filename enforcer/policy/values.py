"""The kinds of single value that sections of the schema are made of."""

from collections.abc import Iterable

from enforcer.policy import units
from enforcer.policy.mistakes import BadValue, quoted, suggestion
from enforcer.policy.model import PathRule
from enforcer.policy.paths import parse_pattern
from enforcer.policy.spec import Value


def boolean(doc: str = "") -> Value:
    return Value(lambda text, _: units.parse_boolean(text), doc, json={"type": "boolean"})


def integer(
    doc: str = "", *, least: int = 0, most: int = 2**31 - 1, optional: bool = False
) -> Value:
    return Value(
        lambda text, _: units.parse_integer(text, least, most),
        doc,
        json={"type": "integer", "minimum": least, "maximum": most},
        optional=optional,
    )


def size(doc: str = "", *, least: int = 0, per_second: bool = False) -> Value:
    def parse(text: str) -> int:
        return units.parse_size(text.lower().removesuffix("/s") if per_second else text, least)

    json = {"type": ["string", "integer"], "pattern": "^[0-9.+]", "examples": ["10MiB"]}
    return Value(lambda text, _: parse(text), doc, json=json, optional=True)


def duration(doc: str = "") -> Value:
    json = {"type": ["string", "number"], "pattern": "^[0-9.+]", "examples": ["30s"]}
    return Value(lambda text, _: units.parse_duration(text), doc, json=json, optional=True)


def choice(choices: Iterable[str], doc: str = "", *, optional: bool = False) -> Value:
    words = list(choices)

    def parse(text: str) -> str:
        word = text.strip().lower()
        if word not in words:
            raise BadValue(f"unknown value {quoted(text)}", suggestion(word, words))
        return word

    return Value(lambda text, _: parse(text), doc, json={"enum": words}, optional=optional)


def string(doc: str = "") -> Value:
    def parse(text: str) -> str:
        if "\0" in text:
            raise BadValue(f"{quoted(text)} holds a NUL character")
        return text

    return Value(lambda text, _: parse(text), doc, json={"type": ["string", "number", "boolean"]})


def path_rule(doc: str = "", *, grant: bool = False, wildcards: bool = True) -> Value:
    """A `PathRule`. Only a grant may be `$COMMAND` or `$VENV`."""
    return Value(
        lambda text, source: PathRule(
            parse_pattern(text, grant=grant, wildcards=wildcards), source
        ),
        doc,
        # An unquoted ~ is null to an editor's YAML parser.
        json={"type": ["string", "null"], "pattern": r"^(/|~|\$|\*\*)"},
        show=lambda rule: rule.pattern,
    )
