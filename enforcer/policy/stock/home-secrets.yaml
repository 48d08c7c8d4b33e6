version: 1
profiles:
  home-secrets:
    description: Denies the credential stores in home directories.
    files:
      deny:
        # Keys and password stores
        - ~/.ssh
        - ~/.gnupg
        - ~/.password-store
        - ~/.local/share/keyrings
        - ~/.local/share/kwalletd
        - ~/.config/sops
        - ~/.config/op
        - ~/.config/Bitwarden
        - ~/.vault-token
        - ~/.env
        # Clouds and clusters
        - ~/.aws
        - ~/.azure
        - ~/.config/gcloud
        - ~/.config/doctl
        - ~/.config/rclone
        - ~/.oci
        - ~/.kube
        - ~/.docker/config.json
        - ~/.config/containers/auth.json
        - ~/.terraform.d/credentials.tfrc.json
        - ~/.s3cfg
        # Code hosts, publishing and databases
        - ~/.git-credentials
        - ~/.config/git/credentials
        - ~/.config/gh
        - ~/.config/glab-cli
        - ~/.pypirc
        - ~/.cache/huggingface/token
        - ~/.pgpass
        - ~/.my.cnf
        # Browsers and mail
        - ~/.mozilla
        - ~/.config/mozilla
        - ~/.thunderbird
        - ~/.config/google-chrome
        - ~/.config/chromium
        - ~/.config/BraveSoftware
        - ~/.config/microsoft-edge
        - ~/snap/firefox
        - ~/snap/chromium
        - ~/.var/app
        # Wallets
        - ~/.bitcoin
        - ~/.electrum
        - ~/.ethereum
        - ~/.config/solana
        # Passwords typed at a prompt end up here.
        - ~/.bash_history
        - ~/.zsh_history
        - ~/.local/share/fish/fish_history
