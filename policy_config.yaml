# Guards curl, wget and the package managers of a developer's machine.
#
# Try it first with `enforcer guard --audit`, which refuses nothing and records what it would.
# After an edit: `enforcer check`, then `enforcer reload`. To see why something was refused:
# `enforcer events`. The stock profiles named here are described in docs/profiles.md.
version: 1

profiles:
  # To give a tool more, define a profile like this one and name it in the list below.
  #
  # my-npm:
  #   extends: [npm]
  #   network:
  #     allow: ["github.com:443", "codeload.github.com:443"]   # git dependencies
  #   files:
  #     write: [~/src/monorepo]     # to work from one of its subdirectories
  #     execute: [~/src/monorepo]

  # Only an install that asks for it may put programs on PATH.
  npm-global:
    extends: [npm, node-global]

  # These build and run your own code, whose tests and servers use loopback.
  uv-run:
    extends: [uv, local-servers]
  cargo-run:
    extends: [cargo, local-servers]
  go-run:
    extends: [go, local-servers]

  # Logging in, choosing a mirror and updating the tool itself. These run no package's code,
  # and they write the very settings that an install may not.
  tool-settings:
    extends: [base, toolchains, secrets, persistence]
    network:
      allow: ["*"]
      block_private: false
    files:
      write: ["~", $CWD, $TMPDIR]
      execute: ["~", $CWD, $TMPDIR]

# The first entry that matches wins. A command matches by its leading words, each a glob.
guard:
  - profile: downloader
    executables: [/usr/bin/curl, /usr/bin/wget]
    commands: [curl, wget]

  - profile: tool-settings
    commands:
      - pip config
      - pip3 config
      - python* -m pip config
      - uv self
      - uv python
      - npm config
      - npm set
      - npm login
      - npm logout
      - npm adduser
      - pnpm config
      - pnpm login
      - yarn config
      - go env -[wu]
      - gem sources
      - bundle config
      - composer config

  # Python
  - profile: pip
    commands: [pip, pip3, pip3.*, "python* -m pip", "python* -mpip", "python* -[A-Zbsu]* -m pip"]
  - profile: uv-run
    commands: [uv run]
  - profile: uv
    commands: [uv, uvx]

  # JavaScript. Bun and Deno are runtimes as well, and like node are not guarded as such.
  - profile: npm-run
    commands:
      - npm run
      - npm run-script
      - npm start
      - npm test
      - pnpm run
      - pnpm start
      - pnpm test
      - pnpm dev
      - pnpm build
      - yarn run
      - yarn start
      - yarn test
      - yarn dev
      - yarn build
  - profile: npm-global
    commands: [npm -g, npm * -g, npm * * -g, npm * --global, npm * * --global, npm link]
  - profile: npm
    commands: [npm, npx]
  - profile: pnpm
    commands: [pnpm, pnpx]
  - profile: yarn
    commands: [yarn, yarnpkg]
  - profile: bun
    commands: [bun install, bun i, bun add, bun a, bun ci, bun update, bun remove, bun pm, bun x, bunx]
  - profile: deno
    commands: [deno install, deno i, deno add, deno cache, deno update, deno approve-scripts]

  # Other languages
  - profile: cargo-install
    commands: [cargo install, cargo uninstall]
  - profile: cargo-run
    commands: [cargo run, cargo r, cargo test, cargo t, cargo bench, cargo nextest]
  - profile: cargo
    commands: [cargo]
  - profile: go-run
    commands: [go run, go test]
  - profile: go
    commands: [go]
  - profile: maven
    commands: [mvn, mvnw]
  - profile: gem
    commands: [gem, "gem[0-9]*", bundle install, bundle update, bundle add]
  - profile: composer
    commands: [composer, composer.phar]

  - profile: apt
    executables: [/usr/bin/apt, /usr/bin/apt-get]
