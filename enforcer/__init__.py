"""A policy enforcer for Linux."""
