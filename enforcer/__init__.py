"""A policy enforcer for Linux. `enforcer.run` runs a command in a sandbox."""

# Every command imports this module, so it imports nothing until asked, not even `typing`.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from enforcer.api import Result, run
    from enforcer.errors import EnforcerError, SetupError
    from enforcer.observe.event import Event

__all__ = ["EnforcerError", "Event", "Result", "SetupError", "run"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'enforcer' has no attribute {name!r}")
        import enforcer.api

        return getattr(enforcer.api, name)
