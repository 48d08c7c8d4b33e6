"""The release number, apart so that the build and the command can read it cheaply."""

__version__ = "0.1.0"
