version: 1
profiles:
  npm-run:
    description: The scripts of a project's own package.json. They may read its .env and use loopback.
    extends: [javascript, local-servers]
    registry: npm
    network:
      allow: [$REGISTRY]
    files:
      # pnpm and Yarn run scripts under this profile too.
      write: [~/.cache/yarn]
      execute: [~/.local/share/pnpm, ~/.yarn, ~/.cache/yarn]
      read:
        - ~/.config/pnpm
        - ~/.config/yarn
        - ~/.yarnrc
        - ~/.yarnrc.yml
        - ~/.local/state/pnpm
        - "**/pnpm-workspace.yaml"
        - "**/.yarnrc"
        - "**/.yarnrc.yml"
        - "**/.npmrc"
