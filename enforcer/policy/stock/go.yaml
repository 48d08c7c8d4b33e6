version: 1
profiles:
  go:
    description: The go command, with cgo.
    extends: [project, env-files]
    registry: go
    network:
      # The default proxy redirects large modules to this host.
      allow: [$REGISTRY, "tcp://storage.googleapis.com:443"]
    files:
      write: &places [~/go, ~/.cache/go-build, ~/.config/go/telemetry]
      execute: *places
      read: [~/.config/go, "**/go.mod", "**/go.work"]
