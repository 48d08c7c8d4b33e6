version: 1
profiles:
  uv:
    description: uv and uvx, with builds from source.
    extends: [python-packages]
    registry: uv
    network:
      allow: [$REGISTRY]
    files:
      write: &places [~/.cache/uv, ~/.local/share/uv/tools]
      execute: *places
      read:
        - ~/.config/uv
        # uv looks for a workspace in every directory above the project.
        - "**/pyproject.toml"
        - "**/uv.toml"
    process:
      environment:
        keep: [UV_INDEX_*_PASSWORD]
