"""The live page's server, `python -m etmpc.launch.live.server PORT`. It listens on loopback, and only answers GET.

It prints its port and its feed's address, and ends a little after its standard input does.
"""

import contextlib
import hmac
import os
import secrets
import signal
import sys
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import msgspec
import zmq

from .picture import FeedAddress, Picture

_LAST_LOOK_SECONDS = 1.0  # after the run, so that an open page gets its end
_FILES = {"/": ("page.html", "text/html"), "/page.js": ("page.js", "text/javascript")}
_POLICY = "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; img-src data:"
_OWN_NAMES = ("127.0.0.1", "localhost")  # any other name may be a stranger's site, made to resolve to this machine


class Started(msgspec.Struct):
    port: int = 0
    feed: FeedAddress | None = None
    error: str = ""


class _Server(ThreadingHTTPServer):
    newest = b""  # picture

    def handle_error(self, *_: object) -> None:
        """A browser may close its connection at any time."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 5  # seconds, for a connection that does not get on

    def do_GET(self) -> None:
        if self.headers.get("Host", "").partition(":")[0] not in _OWN_NAMES:
            self.send_error(HTTPStatus.FORBIDDEN)
        elif self.path == "/now.json":
            self._answer(_as_json(self.server.newest), "application/json")
        elif self.path in _FILES:
            name, kind = _FILES[self.path]
            self._answer(Path(__file__).with_name(name).read_bytes(), kind)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _answer(self, body: bytes, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass


def _as_json(encoded: bytes) -> bytes:
    """With a list for each column in place of the rows."""
    if not encoded:
        return b"null"
    picture = msgspec.msgpack.decode(encoded, type=Picture)
    numbers, fields = memoryview(picture.rows).cast("d"), msgspec.structs.asdict(picture)
    del fields["rows"]
    columns = [numbers[column :: picture.width].tolist() for column in range(picture.width)]
    return msgspec.json.encode(fields | {"columns": columns})


def _take_pictures(socket: "zmq.Socket[bytes]", secret: bytes, server: _Server) -> None:
    while True:
        message = socket.recv()
        if hmac.compare_digest(message[: len(secret)], secret):
            server.newest = message[len(secret) :]


def main(port: int) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the launcher handles a signal to the whole group
    with contextlib.suppress(AttributeError, OSError):
        os.nice(10)
    try:
        server = _Server(("127.0.0.1", port), _Handler)
    except OSError as error:
        print(msgspec.json.encode(Started(error=str(error.strerror))).decode(), flush=True)
        return
    socket: zmq.Socket[bytes] = zmq.Context().socket(zmq.PULL)
    socket.maxmsgsize = 2**22
    feed = FeedAddress(f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}", secrets.token_bytes(16))
    threading.Thread(target=_take_pictures, args=(socket, feed.secret, server), daemon=True).start()
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(msgspec.json.encode(Started(server.server_address[1], feed)).decode(), flush=True)
    sys.stdin.buffer.read()
    time.sleep(_LAST_LOOK_SECONDS)


if __name__ == "__main__":
    main(int(sys.argv[1]))
    os._exit(0)
