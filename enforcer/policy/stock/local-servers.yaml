version: 1
profiles:
  local-servers:
    description: Lets a project's own code serve on any port and reach this machine's loopback.
    network:
      allow: [127.0.0.0/8, "[::1]"]
      listen: [0-65535]
