version: 1
profiles:
  deno:
    description: Deno's package manager, for npm and JSR packages.
    extends: [javascript, env-files]
    registry: deno
    network:
      allow: [$REGISTRY, "tcp://npm.jsr.io:443", "tcp://deno.land:443", "tcp://dl.deno.land:443"]
    files:
      write: &places [~/.cache/deno]
      execute: *places
      read: ["**/deno.json", "**/deno.jsonc"]
    process:
      environment:
        keep: [DENO_AUTH_TOKENS]
