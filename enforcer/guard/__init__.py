"""The host-wide service."""
