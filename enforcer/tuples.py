"""`typing.NamedTuple`, for the modules on the start-up path of `enforcer run`.

The standard one compiles a constructor for each class, and for the forty or so classes on that
path this takes milliseconds. Type checkers see the standard one.
"""

TYPE_CHECKING = False

if TYPE_CHECKING:
    from typing import NamedTuple
else:
    from collections import _tuplegetter

    class _Declaration(type):
        def __new__(cls, name, bases, namespace):
            made = super().__new__(cls, name, bases, {**namespace, "__slots__": ()})
            made._fields = made.__match_args__ = tuple(made.__annotations__)
            made._field_defaults = {f: namespace[f] for f in made._fields if f in namespace}
            for index, field in enumerate(made._fields):
                setattr(made, field, _tuplegetter(index, None))
            return made

    class NamedTuple(tuple, metaclass=_Declaration):
        def __new__(cls, /, *values, **named):
            if named or len(values) != len(cls._fields):
                values = _completed(cls, values, named)
            return tuple.__new__(cls, values)

        @classmethod
        def _make(cls, values):
            return cls(*values)

        def _replace(self, /, **changes):
            changed = tuple.__new__(type(self), map(changes.pop, self._fields, self))
            if changes:
                raise TypeError(f"{type(self).__name__} has no field {next(iter(changes))!r}")
            return changed

        def _asdict(self):
            return dict(zip(self._fields, self, strict=True))

        def __getnewargs__(self):
            return tuple(self)

        def __repr__(self):
            fields = ", ".join(f"{name}={value!r}" for name, value in self._asdict().items())
            return f"{type(self).__name__}({fields})"

    def _completed(kind, values, named):
        values, defaults = list(values), kind._field_defaults
        for field in kind._fields[len(values) :]:
            if field not in named and field not in defaults:
                raise TypeError(f"{kind.__name__} needs {field!r}")
            values.append(named.pop(field) if field in named else defaults[field])
        if named or len(values) != len(kind._fields):
            raise TypeError(f"{kind.__name__} takes each of {kind._fields} once, and nothing else")
        return values


__all__ = ["NamedTuple"]
