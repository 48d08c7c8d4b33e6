version: 1
profiles:
  fetch:
    extends: [base, secrets]
    network:
      allow: ["downloads.test:80"]
    files:
      read: ["~"]
      write: [$CWD]
    limits:
      file_size: 1MiB
  impatient:
    extends: [fetch]
    limits:
      wall_clock: 3s
