"""The name server of a sandbox: name rules follow the answers that the program really gets."""

from enforcer.sandbox.resolver.client import AnswerTable, Client
from enforcer.sandbox.resolver.resolver import Resolver

__all__ = ["AnswerTable", "Client", "Resolver"]
