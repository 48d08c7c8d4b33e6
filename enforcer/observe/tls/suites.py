"""The names behind the numbers of a TLS handshake."""

import functools
import os
import re
from typing import NamedTuple

VERSIONS = {0x0300: "3.0", 0x0301: "1.0", 0x0302: "1.1", 0x0303: "1.2", 0x0304: "1.3"}
GROUPS = {
    **{23: "secp256r1", 24: "secp384r1", 25: "secp521r1", 29: "x25519", 30: "x448"},
    **{26: "brainpoolP256r1", 27: "brainpoolP384r1", 28: "brainpoolP512r1"},
    **{256 + index: f"ffdhe{bits}" for index, bits in enumerate((2048, 3072, 4096, 6144, 8192))},
    **{0x0200: "MLKEM512", 0x0201: "MLKEM768", 0x0202: "MLKEM1024"},
    **{0x11EB: "SecP256r1MLKEM768", 0x11EC: "X25519MLKEM768", 0x11ED: "SecP384r1MLKEM1024"},
}
# The signature schemes that TLS 1.3 allows in CertificateVerify.
SIGNATURES = {
    **dict.fromkeys((0x0403, 0x0503, 0x0603, 0x081A, 0x081B, 0x081C), "ECDSA"),
    **dict.fromkeys((0x0804, 0x0805, 0x0806, 0x0809, 0x080A, 0x080B), "RSA-PSS"),
    **{0x0807: "Ed25519", 0x0808: "Ed448"},
    **{0x0904: "ML-DSA-44", 0x0905: "ML-DSA-65", 0x0906: "ML-DSA-87"},
}
UNKNOWN = "unknown"

_NAME = re.compile(
    r"TLS_(?:(?P<keys>.+)_WITH_)?(?P<cipher>.+?)"
    r"(?:_(?P<mode>GCM|CBC|CCM_8|CCM|POLY1305))?(?:_(?P<hash>SHA\d*|MD5))?"
)
_UNUSUAL_KEYS = {
    "PSK_DHE": ("DHE", "PSK"),
    "RSA_PSK": ("RSA", "RSA+PSK"),
    "SRP_SHA": ("SRP", "SRP"),
    "SRP_SHA_RSA": ("SRP", "RSA"),
    "SRP_SHA_DSS": ("SRP", "DSS"),
}


class Suite(NamedTuple):
    """TLS 1.3 settles key exchange and authentication apart from the suite."""

    code: int
    name: str
    key_exchange: str = UNKNOWN
    authentication: str = UNKNOWN
    cipher: str = UNKNOWN
    mode: str = UNKNOWN
    hash: str = UNKNOWN


@functools.cache
def suite_names() -> dict[int, str]:
    with open(os.path.join(os.path.dirname(__file__), "suites.txt")) as table:
        rows = [line.split() for line in table if not line.startswith("#")]
    return {int(code, 16): name for code, name in rows}


def suite_for(code: int) -> Suite:
    match = _NAME.fullmatch(suite_names().get(code, ""))
    if match is None:
        return Suite(code, f"0x{code:04X}")
    key_exchange, authentication = _split_keys(match["keys"]) if match["keys"] else (UNKNOWN,) * 2
    cipher = match["cipher"].replace("_", "-").replace("CHACHA", "ChaCha")
    mode = (match["mode"] or "none").replace("_", "-").replace("POLY", "Poly")
    # CCM suites of TLS 1.2 name no hash, and use the protocol's default.
    digest = {"SHA": "SHA1", None: "SHA256"}.get(match["hash"], match["hash"])
    digest = digest.replace("SHA", "SHA-")
    return Suite(code, match[0], key_exchange, authentication, cipher, mode, digest)


def _split_keys(keys: str) -> tuple[str, str]:
    if keys in _UNUSUAL_KEYS:
        return _UNUSUAL_KEYS[keys]
    exchange, _, authentication = keys.partition("_")
    return exchange, {"anon": "none", "": exchange}.get(authentication, authentication)
