"""What is done to a command between fork and exec: namespaces, mounts, Landlock and seccomp."""
