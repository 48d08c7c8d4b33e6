import json

import pytest

from enforcer.errors import PolicyError
from enforcer.policy.binding import bind
from enforcer.policy.reader import parse_policy
from enforcer.policy.wire import profile_from_data, profile_to_data

SOURCE = {"file": "p.yaml", "line": 1}


def over_the_wire(profile):
    return profile_from_data(json.loads(json.dumps(profile_to_data(profile))))


def test_every_stock_profile_survives(context):
    for profile in parse_policy("version: 1", "p.yaml").profiles.values():
        bound = bind(profile, context)
        assert over_the_wire(bound) == bound


def test_isolation_survives(profile, context):
    body = "isolate: {read_only_binds: ['/a:/b']}\nsyscalls: {block: ['socket if arg0 == 2']}"
    bound = bind(profile(body), context)
    assert over_the_wire(bound) == bound


def endpoint(**fields):
    return {"network": {"allow": [{"text": "x", "kind": "network", "source": SOURCE, **fields}]}}


@pytest.mark.parametrize(
    "fields",
    [
        {"name": ""},
        {"name": "a\nb"},
        {"mode": "off"},
        {"surprise": 1},
        {"description": "\ud800"},
        {"limits": {"memory": True}},
        {"limits": {"memory": -1}},
        {"limits": {"wall_clock": float("nan")}},
        {"limits": {"cpu": 10**400}},
        {"process": {"capabilities": [64]}},
        {"process": {"signals": [0]}},
        {"network": {"listen": [[9, 1]]}},
        {"files": {"read": "/a"}},
        {"files": {"read": [{"pattern": "/a"}]}},
        *({"files": {"read": [{"pattern": p, "source": SOURCE}]}} for p in ("a", "/a/../b", "/\0")),
        endpoint(prefix=129),
        endpoint(address=1, prefix=8),
        endpoint(protocols=["sctp"]),
        endpoint(ports=[[1, 65536]]),
        endpoint(kind="name", name="Not A Name"),
    ],
)
def test_malformed_data_is_refused(fields):
    with pytest.raises(PolicyError, match="malformed profile"):
        profile_from_data({"name": "p", **fields})
