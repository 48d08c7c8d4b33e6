version: 1
profiles:
  yarn:
    description: Yarn 1 and later, with install scripts and native builds.
    extends: [javascript, env-files]
    registry: yarn
    network:
      allow: [$REGISTRY]
    files:
      # Yarn 1 keeps root's cache under /usr/local.
      write: &places [~/.yarn, ~/.cache/yarn, ~/.config/yarn, /usr/local/share/.cache/yarn]
      execute: *places
      read:
        - ~/.yarnrc
        - ~/.yarnrc.yml
        # Yarn reads these in every directory above the project, and stops if it cannot.
        - "**/.yarnrc"
        - "**/.yarnrc.yml"
        - "**/.npmrc"
    process:
      environment:
        keep: [YARN_NPM_AUTH_TOKEN]
