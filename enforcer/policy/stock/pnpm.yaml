version: 1
profiles:
  pnpm:
    description: pnpm, with install scripts and native builds.
    extends: [javascript, env-files]
    registry: pnpm
    network:
      allow: [$REGISTRY]
    files:
      write: &places [~/.local/share/pnpm, ~/.local/state/pnpm, ~/.cache/pnpm]
      execute: *places
      read: [~/.config/pnpm, "**/pnpm-workspace.yaml"]
