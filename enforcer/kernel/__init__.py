"""Thin wrappers around kernel interfaces. Nothing here knows about policies."""
