import copy
import pickle
import typing

import pytest

from enforcer import tuples


class Ours(tuples.NamedTuple):
    first: int
    second: str = "b"

    def twice(self):
        return 2 * self.first


class Standard(typing.NamedTuple):
    first: int
    second: str = "b"

    def twice(self):
        return 2 * self.first


@pytest.mark.parametrize(
    "use",
    [
        lambda kind: (kind(1), kind(1, "c"), kind(1, second="c"), kind(second="c", first=1)),
        lambda kind: (kind(1).first, kind(1).second, kind(1).twice(), hash(kind(1))),
        lambda kind: (kind._fields, kind._field_defaults, kind.__match_args__),
        lambda kind: (kind._make([1, "c"]), kind(1)._replace(second="c").second, kind(1)._asdict()),
        lambda kind: (pickle.loads(pickle.dumps(kind(1))).twice(), copy.deepcopy(kind(1)).twice()),
        lambda kind: repr(kind(1)).removeprefix(kind.__name__),
        typing.get_type_hints,
    ],
)
def test_it_behaves_as_the_standard_one(use):
    assert use(Ours) == use(Standard)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: Ours(),
        lambda: Ours(1, "b", 3),
        lambda: Ours(1, first=1),
        lambda: Ours(1, third=3),
        lambda: Ours(1)._replace(third=3),
        lambda: setattr(Ours(1), "first", 2),
        lambda: setattr(Ours(1), "third", 3),
    ],
)
def test_misuse_is_an_error(misuse):
    with pytest.raises((TypeError, AttributeError)):
        misuse()
