version: 1
profiles:
  composer:
    description: Composer, with its scripts and plug-ins.
    extends: [project, env-files]
    registry: composer
    network:
      allow:
        - $REGISTRY
        # A Composer in /usr/local/bin is not trusted to state its default.
        - tcp://repo.packagist.org:443
        - tcp://packagist.org:443
        # Packagist holds no archives: nearly all of them come from GitHub.
        - tcp://api.github.com:443
        - tcp://codeload.github.com:443
    files:
      write: &places [~/.cache/composer, ~/.config/composer, ~/.local/share/composer]
      execute: *places
      read: [~/.composer]
    process:
      environment:
        keep: [COMPOSER_AUTH]
