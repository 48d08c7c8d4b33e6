version: 1
profiles:
  cargo:
    description: Cargo, with build scripts and procedural macros.
    extends: [cargo-install]
    files:
      read_only: [~/.cargo/bin]
