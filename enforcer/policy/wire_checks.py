"""Rebuilds a profile from data that anyone may have sent, checking every type and range."""

import math
import types
from collections.abc import Callable
from functools import cache
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from enforcer.errors import PolicyError
from enforcer.policy import bounds, model
from enforcer.policy.endpoints import PROTOCOLS, parse_name
from enforcer.policy.mistakes import quoted
from enforcer.policy.names import CAPABILITIES, LAST_SIGNAL
from enforcer.policy.paths import GRANT_VARIABLES, VARIABLES
from enforcer.policy.ports import union

_Convert = Callable[[Any], Any]
_LONGEST_SECONDS = 1e9
# Binding gives one rule several spellings.
_MOST_BOUND_PATH_RULES = 8 * bounds.MAX_PATH_RULES


def checked_profile(data: object) -> model.Profile:
    try:
        profile: model.Profile = _converter(model.Profile)(data)
    except ValueError as error:
        raise PolicyError(f"malformed profile: {error}") from None
    return profile


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"bad {what}")


@cache
def _converter(hint: Any) -> _Convert:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, types.UnionType):
        return _one_of([_converter(argument) for argument in arguments])
    if origin is Literal:
        return _guarded(lambda v: any(type(v) is type(a) and v == a for a in arguments), "choice")
    if origin is tuple:
        return _tuple_of(arguments)
    if hasattr(hint, "_fields"):
        return _record(hint)
    if hint is float:
        number = _guarded(lambda v: type(v) in (int, float) and abs(v) < math.inf, "number")
        return lambda value: float(min(max(number(value), -1e300), 1e300))
    if hint is str:
        return _guarded(_is_text, "string")
    return _guarded(lambda value: type(value) is hint, hint.__name__)


def _is_text(value: object) -> bool:
    if type(value) is not str or "\0" in value or len(value) > bounds.MAX_SCALAR_CHARACTERS:
        return False
    # A surrogate that stands for no byte raises a `ValueError` here, not in the service later.
    value.encode(errors="surrogateescape")
    return True


def _guarded(accepts: Callable[[Any], bool], what: str) -> _Convert:
    def convert(value: Any) -> Any:
        _require(accepts(value), what)
        return value

    return convert


def _one_of(converters: list[_Convert]) -> _Convert:
    def convert(value: Any) -> Any:
        errors = []
        for converter in converters:
            try:
                return converter(value)
            except ValueError as error:
                errors.append(error)
        raise errors[0]

    return convert


def _tuple_of(arguments: tuple[Any, ...]) -> _Convert:
    repeated = arguments[-1] is ...
    converters = [_converter(argument) for argument in arguments if argument is not ...]

    def convert(value: Any) -> Any:
        _require(type(value) is list and (repeated or len(value) == len(converters)), "list")
        if repeated:
            return tuple(map(converters[0], value))
        return tuple(converter(item) for converter, item in zip(converters, value, strict=True))

    return convert


def _record(kind: Any) -> _Convert:
    hints = get_type_hints(kind, localns={"Literal": Literal})
    converters = {name: _converter(hint) for name, hint in hints.items()}
    required = converters.keys() - kind._field_defaults.keys()
    check = _CHECKS.get(kind)

    def convert(value: Any) -> Any:
        _require(type(value) is dict and required <= value.keys(), kind.__name__)
        fields = {}
        for name, item in value.items():
            if name not in converters:
                raise ValueError(f"unknown field {quoted(str(name))}")
            try:
                fields[name] = converters[name](item)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        record = kind(**fields)
        if check:
            check(record)
        return record

    return convert


def _check_ports(ranges: model.PortRanges) -> None:
    in_range = all(0 <= low <= high <= 65535 for low, high in ranges)
    _require(in_range and union(ranges) == ranges, "ports")


def _check_within(values: tuple[float | None, ...], most: float, what: str) -> None:
    _require(all(value is None or 0 < value <= most for value in values), what)


def _check_path_rule(rule: model.PathRule) -> None:
    size = len(rule.pattern.encode(errors="surrogateescape"))
    _require(0 < size <= 2 * bounds.MAX_PATH_BYTES, "pattern")
    if rule.pattern == "/" or rule.pattern[0] == "@":
        return
    first, *names = rule.pattern.split("/")
    well_formed = {"", ".", ".."}.isdisjoint(names)
    _require(first in ("", "**", *VARIABLES, *GRANT_VARIABLES) and well_formed, "pattern")


def _check_endpoint(entry: model.Endpoint) -> None:
    _require(0 <= entry.prefix <= 128 and 0 <= entry.address < 1 << 128, "network")
    _require(entry.address % (1 << (128 - entry.prefix)) == 0, "network")
    _require(entry.protocols in (PROTOCOLS, ("tcp",), ("udp",)), "protocols")
    _check_ports(entry.ports)
    if entry.kind in ("name", "suffix"):
        _require(parse_name(entry.name) == entry.name, "name")


def _check_network(network: model.Network) -> None:
    _check_ports(network.listen)
    _check_within((network.max_connections,), 2**31 - 1, "max_connections")
    _check_within((network.connection_timeout,), _LONGEST_SECONDS, "connection_timeout")
    _require(len(network.allow) + len(network.deny) <= bounds.MAX_ENDPOINTS + 1000, "rule count")
    _require(len(network.unix) <= _MOST_BOUND_PATH_RULES, "rule count")


def _check_files(files: model.Files) -> None:
    rules = [rule for field in files if isinstance(field, tuple) for rule in field]
    _require(len(rules) <= _MOST_BOUND_PATH_RULES, "rule count")
    _require(all(rule.pattern[0] != "@" for rule in rules), "pattern")
    _require(files.created_mode is None or 0 <= files.created_mode <= 0o777, "created_mode")


def _check_process(process: model.Process) -> None:
    _require(all(0 <= number < len(CAPABILITIES) for number in process.capabilities), "capability")
    _check_within(process.signals, LAST_SIGNAL, "signal")


def _check_limits(limits: model.Limits) -> None:
    sizes = (limits.file_size, limits.total_written, limits.memory, limits.stack, *limits.io)
    _check_within(sizes, 2**62, "size")
    _check_within((limits.wall_clock, limits.cpu_time), _LONGEST_SECONDS, "time")
    _check_within((limits.processes,), 1 << 22, "processes")
    _require(limits.cpu is None or 0.01 <= limits.cpu <= 65536, "cpu")


def _check_profile(profile: model.Profile) -> None:
    name = profile.name
    _require(0 < len(name) < 64 and name.isascii() and name.isprintable(), "profile name")


_CHECKS: dict[type, Callable[[Any], None]] = {
    model.PathRule: _check_path_rule,
    model.Endpoint: _check_endpoint,
    model.Network: _check_network,
    model.Files: _check_files,
    model.Process: _check_process,
    model.Limits: _check_limits,
    model.Profile: _check_profile,
}
