version: 1
profiles:
  npm:
    description: npm and npx, with install scripts and native builds.
    extends: [javascript, env-files]
    registry: npm
    network:
      allow: [$REGISTRY]
