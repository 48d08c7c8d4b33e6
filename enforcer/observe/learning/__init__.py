"""`enforcer learn`: from what one run did to a short policy."""
