"""Profiles as plain data that JSON can carry, for the control socket."""

from typing import Any

from enforcer.policy.model import Profile


def to_data(value: Any) -> Any:
    """Named tuples become objects without their default fields, and other tuples lists."""
    if not isinstance(value, tuple | list):
        return value
    record: Any = value
    if not hasattr(record, "_fields"):
        return [to_data(item) for item in value]
    defaults = record._field_defaults
    return {
        name: to_data(item)
        for name, item in zip(record._fields, value, strict=True)
        if name not in defaults or item != defaults[name]
    }


def profile_to_data(profile: Profile) -> dict[str, Any]:
    data: dict[str, Any] = to_data(profile)
    return data


def profile_from_data(data: object) -> Profile:
    """Raises `PolicyError` unless every type and range is right: the sender is not trusted."""
    from enforcer.policy.wire_checks import checked_profile

    return checked_profile(data)
