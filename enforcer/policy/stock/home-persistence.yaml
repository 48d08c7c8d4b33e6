version: 1
profiles:
  home-persistence:
    description: Makes read-only what a user's shell, desktop and git would later run.
    files:
      read_only:
        # Shells
        - ~/.profile
        - ~/.bashrc
        - ~/.bashrc.d
        - ~/.bash_profile
        - ~/.bash_login
        - ~/.bash_logout
        - ~/.bash_aliases
        - ~/.zshenv
        - ~/.zprofile
        - ~/.zshrc
        - ~/.zlogin
        - ~/.zlogout
        - ~/.cshrc
        - ~/.tcshrc
        - ~/.config/fish
        - ~/.ssh
        # Sessions and user units
        - ~/.pam_environment
        - ~/.xprofile
        - ~/.xinitrc
        - ~/.xsession
        - ~/.xsessionrc
        - ~/.config/autostart
        - ~/.config/environment.d
        - ~/.config/systemd
        - ~/.local/share/systemd
        - ~/.local/share/dbus-1
        - /run/user/*/systemd
        # Editors and multiplexers
        - ~/.vimrc
        - ~/.config/nvim
        - ~/.tmux.conf
        # Git's settings can name a program to run, or another directory of hooks.
        - ~/.gitconfig
        - ~/.config/git
        # Not **/.git/hooks: cloning a dependency makes one, and the install would fail.
        - $CWD/.git/hooks
        - $CWD/.git/config
