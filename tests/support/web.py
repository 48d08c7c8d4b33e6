"""HTTP and TLS servers that record their requests, and an authority for their certificates."""

import datetime
import http.server
import socketserver
import ssl
import threading
from typing import NamedTuple

from tests.support.probe import family_of


class Request(NamedTuple):
    method: str
    host: str
    path: str
    body: bytes
    # As SSLSocket.cipher() gives it, or None without TLS.
    cipher: tuple | None


class Redirect(NamedTuple):
    location: str


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        cipher = self.connection.cipher() if self.server.tls else None
        request = Request(self.command, self.headers.get("Host", ""), self.path, body, cipher)
        self.server.requests.append(request)
        page = self.server.pages.get(self.path.partition("?")[0])
        if callable(page):
            page(self)
        elif isinstance(page, Redirect):
            self.reply(302, b"", Location=page.location)
        else:
            self.reply(404 if page is None else 200, page or b"")

    do_POST = do_PUT = do_GET

    def reply(self, status, body, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class WebServer(socketserver.ThreadingTCPServer):
    """`pages` maps a path to bytes, a Redirect, or a function of the request handler."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 256

    def __init__(self, address, port=0, pages=None, tls=None):
        self.address_family = family_of(address)
        super().__init__((address, port), _Handler)
        self.port = self.server_address[1]
        self.pages = {"/": b"hello\n"} if pages is None else pages
        self.tls = tls
        self.requests = []
        self.connections = 0
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def verify_request(self, request, client_address):
        self.connections += 1
        return True

    def finish_request(self, request, client_address):
        try:
            with self.tls.wrap_socket(request, server_side=True) if self.tls else request as stream:
                super().finish_request(stream, client_address)
        except (ConnectionError, ssl.SSLError):
            # Tests cut clients off on purpose.
            pass

    def close(self):
        self.shutdown()
        self.server_close()

    def __exit__(self, *_):
        self.close()


class Authority:
    """A throw-away certificate authority. Clients trust the file `certificate`."""

    def __init__(self, directory):
        self._directory = directory
        self._key, pem = _issue("enforcer test authority")
        self.certificate = directory / "authority.pem"
        self.certificate.write_bytes(pem)

    def server_context(self, *names):
        from cryptography.hazmat.primitives import serialization

        key, pem = _issue(names[0], names, self._key)
        path = self._directory / f"{names[0]}.pem"
        form = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8)
        path.write_bytes(pem + key.private_bytes(*form, serialization.NoEncryption()))
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(path)
        return context


def _issue(subject, names=(), authority_key=None):
    # Imported here because it takes seconds in a guest, and most tests need no TLS.
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    def common_name(text):
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])

    key = ec.generate_private_key(ec.SECP256R1())
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = (
        x509.CertificateBuilder()
        .subject_name(common_name(subject))
        .issuer_name(common_name("enforcer test authority"))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - day)
        .not_valid_after(now + day)
        .add_extension(x509.BasicConstraints(authority_key is None, None), critical=True)
    )
    if names:
        alternatives = x509.SubjectAlternativeName([x509.DNSName(name) for name in names])
        builder = builder.add_extension(alternatives, critical=False)
    certificate = builder.sign(authority_key or key, hashes.SHA256())
    return key, certificate.public_bytes(serialization.Encoding.PEM)
