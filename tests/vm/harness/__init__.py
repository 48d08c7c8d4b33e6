"""Boots QEMU guests that hold this checkout, and runs commands in them."""
