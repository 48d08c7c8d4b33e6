"""What a sandbox did: events, metrics, learning, file changes and TLS use."""
