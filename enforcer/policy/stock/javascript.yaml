version: 1
profiles:
  javascript:
    description: What the JavaScript package managers share.
    extends: [project]
    network:
      # node-gyp fetches Node's headers from here before a native build.
      allow: ["tcp://nodejs.org:443"]
    files:
      write: &caches [~/.npm, ~/.cache/node, ~/.cache/node-gyp]
      execute: *caches
      read:
        - ~/.npmrc
        # Node and its tools look for this in every directory above a file.
        - "**/package.json"
    process:
      environment:
        # The registry login, which .npmrc often takes from a variable.
        keep: [NPM_TOKEN, NODE_AUTH_TOKEN]
