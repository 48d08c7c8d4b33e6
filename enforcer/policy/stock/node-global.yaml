version: 1
profiles:
  node-global:
    description: Where `npm install --global` writes. Programs put there are on the user's PATH.
    files:
      write: &places
        - ~/.nvm/versions/node/*
        - ~/.config/nvm/versions/node/*
        - ~/.local/share/fnm/node-versions/*
        - ~/.asdf/installs/nodejs/*
        - ~/.local/share/mise/installs/node/*
        - ~/.npm-global
        - ~/.local/bin
        - ~/.local/lib
        - /usr/local/bin
        - /usr/local/lib/node_modules
      execute: *places
