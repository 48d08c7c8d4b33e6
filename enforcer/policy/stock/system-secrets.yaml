version: 1
profiles:
  system-secrets:
    description: Denies the system's password hashes and private keys.
    files:
      deny:
        - /etc/shadow
        - /etc/shadow-
        - /etc/gshadow
        - /etc/gshadow-
        - /etc/security/opasswd
        - /etc/ssh/ssh_host_rsa_key
        - /etc/ssh/ssh_host_ecdsa_key
        - /etc/ssh/ssh_host_ed25519_key
        - /etc/ssl/private
        - /etc/pki/tls/private
        - /etc/letsencrypt
        - /etc/krb5.keytab
        - /etc/wireguard
        - /etc/NetworkManager/system-connections
        - /etc/kubernetes
        - /etc/credstore
        - /run/credentials
        - /run/secrets
