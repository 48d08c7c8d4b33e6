"""Handshakes made by this machine's OpenSSL, as the probes would copy them."""

import ssl

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from enforcer.observe.tls.messages import ClientHello, Request, parse_handshake, parse_request
from enforcer.observe.tls.suites import UNKNOWN, suite_for, suite_names
from tests.support.web import Authority


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_hellos_name_the_server_and_what_it_chose(tmp_path, version):
    authority = Authority(tmp_path)
    context = ssl.create_default_context(cafile=authority.certificate)
    context.maximum_version = version
    context.set_ciphers("ECDHE-ECDSA-AES128-GCM-SHA256")
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = context.wrap_bio(ssl.MemoryBIO(), up, server_hostname="a.test")
    server = authority.server_context("a.test").wrap_bio(up, down, server_side=True)
    with pytest.raises(ssl.SSLWantReadError):
        client.do_handshake()
    record = up.read()
    assert parse_handshake(record[5:]) == ClientHello("a.test")

    up.write(record)
    with pytest.raises(ssl.SSLWantReadError):
        server.do_handshake()
    record = down.read()
    message = record[5 : 9 + int.from_bytes(record[6:9])]
    hello = parse_handshake(message)
    assert hello == parse_handshake(message[4:])
    assert hello.version == version
    chosen = server.cipher()[0] if server.cipher() else "TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256"
    assert suite_for(hello.suite).name == chosen


@pytest.mark.parametrize(
    ("code", "parts"),
    [
        (0xC02F, ("ECDHE", "RSA", "AES-128", "GCM", "SHA-256")),
        (0xCCA9, ("ECDHE", "ECDSA", "ChaCha20", "Poly1305", "SHA-256")),
        (0x002F, ("RSA", "RSA", "AES-128", "CBC", "SHA-1")),
        (0x0004, ("RSA", "RSA", "RC4-128", "none", "MD5")),
        (0xC0A2, ("DHE", "RSA", "AES-128", "CCM-8", "SHA-256")),
        (0x1302, (UNKNOWN, UNKNOWN, "AES-256", "GCM", "SHA-384")),
        (0xFFFE, (UNKNOWN,) * 5),
    ],
)
def test_a_suite_is_split(code, parts):
    assert suite_for(code)[2:] == parts


def test_every_listed_suite_splits():
    assert all(UNKNOWN not in suite_for(code)[4:] for code in suite_names())


def test_a_request_keeps_only_method_host_and_path():
    data = b"POST /a/b?token=1 HTTP/1.1\r\nCookie: c\r\nhost: a.test:8443\r\n\r\nHost: body\r\n"
    assert parse_request(data) == Request("POST", "a.test:8443", "/a/b")
    assert parse_request(b"GET /only/a/line of some body") is None


@settings(derandomize=True, deadline=None, database=None)
@given(st.sampled_from([b"", b"\1", b"\2\0\0\0\3\3", b"\3\3", b"\x0c"]), st.binary(max_size=120))
def test_other_bytes_raise_nothing(start, rest):
    assert parse_handshake(start + rest) is None or len(start + rest) > 3
