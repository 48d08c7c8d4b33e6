"""`--cbom`: the TLS libraries, protocols and cipher suites that a sandbox used."""
