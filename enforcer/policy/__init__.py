"""Policies: reading, resolving and deciding. Pure Python, with no use of the kernel."""
