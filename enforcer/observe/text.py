"""Showing names that a confined program chose, so that they stay text."""

_SHORT_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"}
_SAFE_IN_SHELL = frozenset("@%+=:,./-_")


def printable(text: str) -> str:
    """Spell out control characters, direction overrides and undecodable bytes.

    Brackets are left alone: give the result to rich as `Text`, never as a string.
    """
    if text.isprintable() and "\\" not in text:
        return text
    return "".join(map(_escape, text))


def _escape(character: str) -> str:
    if character in _SHORT_ESCAPES:
        return _SHORT_ESCAPES[character]
    if character.isprintable():
        return character
    return "".join(f"\\x{byte:02x}" for byte in character.encode("utf-8", _errors_for(character)))


def _errors_for(character: str) -> str:
    return "surrogateescape" if "\udc80" <= character <= "\udcff" else "surrogatepass"


def shell_word(text: str) -> str:
    """One word that is safe to show and to paste into a shell."""
    if text and all(c in _SAFE_IN_SHELL or (c.isascii() and c.isalnum()) for c in text):
        return text
    if text.isprintable():
        return "'" + text.replace("'", "'\\''") + "'"
    return "$'" + printable(text).replace("'", "\\x27") + "'"


def yaml_word(text: str) -> str:
    """A YAML scalar for `text` that is valid inside `[...]` and shows no control character."""
    plain = text.startswith(("/", "~/", "$")) or text[:1].isalpha()
    reserved = text.lower() in ("null", "true", "false", "yes", "no", "on", "off", "y", "n")
    if plain and not reserved and all(c.isalnum() or c in "/~$._-+@" for c in text):
        return text
    return '"' + "".join(map(_yaml_escape, text)) + '"'


def _yaml_escape(character: str) -> str:
    if character in '"\\':
        return "\\" + character
    if character.isprintable():
        return character
    code = ord(character)
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"
