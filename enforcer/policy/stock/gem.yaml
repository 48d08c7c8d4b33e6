version: 1
profiles:
  gem:
    description: RubyGems and Bundler, with native extensions.
    extends: [project, env-files]
    registry: gem
    network:
      allow: [$REGISTRY, "tcp://index.rubygems.org:443"]
    files:
      write: &places
        - ~/.gem
        - ~/.local/share/gem
        - ~/.cache/gem
        - ~/.bundle/cache
        - ~/.rbenv/versions/*/bin
        - ~/.rbenv/versions/*/lib/ruby/gems
        - ~/.rvm/gems/*
        - ~/.asdf/installs/ruby/*/bin
        - ~/.asdf/installs/ruby/*/lib/ruby/gems
        - ~/.local/share/mise/installs/ruby/*/bin
        - ~/.local/share/mise/installs/ruby/*/lib/ruby/gems
        - /var/lib/gems/*
        - /usr/local/bin
      execute: *places
      read: [~/.gemrc, ~/.config/gem, ~/.bundle]
