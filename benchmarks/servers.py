"""Loopback servers for the programs under measurement, as threads of this process."""

import http.server
import socket
import threading
from collections.abc import Mapping

import dns.message
import dns.rdatatype
import dns.rrset


def serve_pages(pages: Mapping[str, bytes]) -> int:
    """Return the port."""

    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self) -> None:
            page = pages.get(self.path, b"")
            self.send_response(200 if self.path in pages else 404)
            self.send_header("Content-Type", "text/html")
            self.send_header("Content-Length", str(len(page)))
            self.end_headers()
            self.wfile.write(page)

        def log_message(self, *_: object) -> None:
            """Logging would only add noise."""

    class Server(http.server.ThreadingHTTPServer):
        request_queue_size = 128

    server = Server(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=[None], daemon=True).start()
    return server.server_port


def serve_names() -> None:
    """Answer every name with 127.0.0.1, on the port that a guest's resolv.conf names."""
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.bind(("127.0.0.1", 53))

    def answer_forever() -> None:
        while True:
            packet, asker = listener.recvfrom(4096)
            reply = dns.message.make_response(dns.message.from_wire(packet), True)
            question = reply.question[0]
            if question.rdtype == dns.rdatatype.A:
                reply.answer.append(dns.rrset.from_text(question.name, 60, "IN", "A", "127.0.0.1"))
            listener.sendto(reply.to_wire(), asker)

    threading.Thread(target=answer_forever, daemon=True).start()
