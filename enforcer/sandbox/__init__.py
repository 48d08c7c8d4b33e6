"""The life of one sandbox: launch, rules, limits and name lookups."""
