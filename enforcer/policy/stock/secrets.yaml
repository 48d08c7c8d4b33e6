version: 1
profiles:
  secrets:
    description: Denies the well-known credential stores.
    extends: [home-secrets, system-secrets, env-files]
