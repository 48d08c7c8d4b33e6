"""One decision, as users and their programs read it."""

import time
from collections.abc import Callable

from enforcer.tuples import NamedTuple

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

FORMAT_VERSION = 1
# The verdict of a traced access. It feeds observers and never reaches an event log.
TRACED = "allow"


class Event(NamedTuple):
    """`time` is in seconds since the epoch, and `repeats` is the format's `count`.

    `target` and `exe` hold undecodable bytes the way `os.fsdecode` does.
    """

    time: float
    verdict: str
    action: str
    target: str
    rule: str
    profile: str
    cgroup: int = 0
    pid: int = 0
    uid: int = 0
    exe: str = ""
    repeats: int = 1


EventSink = Callable[[Event], None]


def format_time(seconds: float) -> str:
    whole, milliseconds = divmod(round(seconds * 1000), 1000)
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(whole)) + f".{milliseconds:03d}Z"


def path_fields(key: str, path: str) -> dict[str, str]:
    """`path` under `key`, and its exact bytes under `KEY_base64` if they are not UTF-8.

    Strict JSON readers reject the lone surrogates that Python uses for such bytes.
    """
    raw = path.encode("utf-8", "surrogateescape")
    try:
        return {key: raw.decode()}
    except UnicodeDecodeError:
        import base64

        exact = base64.b64encode(raw).decode()
        return {key: raw.decode(errors="replace"), f"{key}_base64": exact}


def event_to_data(event: Event) -> "dict[str, Any]":
    return {
        "v": FORMAT_VERSION,
        "time": format_time(event.time),
        "verdict": event.verdict,
        "action": event.action,
        **path_fields("target", event.target),
        "rule": event.rule,
        "profile": event.profile,
        "cgroup": event.cgroup,
        "pid": event.pid,
        "uid": event.uid,
        **path_fields("exe", event.exe),
        "count": event.repeats,
    }


def event_to_json(event: Event) -> str:
    """One line of printable ASCII, without its newline."""
    import json

    return json.dumps(event_to_data(event), separators=(",", ":"))


def event_from_data(data: object) -> Event:
    """Raises `ValueError` for anything but an event. Unknown fields are passed over."""
    from datetime import datetime

    if not isinstance(data, dict) or data.get("v") != FORMAT_VERSION:
        raise ValueError(f"not an event of format {FORMAT_VERSION}")
    return Event(
        time=datetime.fromisoformat(_field(data, "time", str)).timestamp(),
        verdict=_field(data, "verdict", str),
        action=_field(data, "action", str),
        target=_path_field(data, "target"),
        rule=_field(data, "rule", str),
        profile=_field(data, "profile", str),
        cgroup=_field(data, "cgroup", int),
        pid=_field(data, "pid", int),
        uid=_field(data, "uid", int),
        exe=_path_field(data, "exe"),
        repeats=_field(data, "count", int),
    )


def event_from_json(line: str | bytes) -> Event:
    import json

    return event_from_data(json.loads(line))


def _field(data: "dict[str, Any]", key: str, kind: type) -> "Any":
    value = data.get(key)
    if type(value) is not kind:
        raise ValueError(f"an event's {key} must be of type {kind.__name__}")
    return value


def _path_field(data: "dict[str, Any]", key: str) -> str:
    if f"{key}_base64" not in data:
        return str(_field(data, key, str))
    import base64

    raw = base64.b64decode(_field(data, f"{key}_base64", str), validate=True)
    return raw.decode("utf-8", "surrogateescape")
