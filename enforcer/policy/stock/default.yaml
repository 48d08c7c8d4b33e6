version: 1
profiles:
  default:
    description: For a run with no profile. The working directory is writable; there is no network.
    extends: [base, secrets, persistence]
    files:
      write: [$CWD]
      execute:
        # The program named on the command line, with its virtual environment or toolchain.
        - $COMMAND
        # Python's packages from `pip install --user`.
        - ~/.local/lib/*/site-packages
