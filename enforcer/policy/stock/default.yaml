version: 1
profiles:
  default:
    description: For a run with no profile. The working directory is writable; there is no network.
    extends: [base, secrets, persistence]
    files:
      write: [$CWD]
      # The program named on the command line, with its virtual environment or toolchain.
      execute: [$COMMAND]
