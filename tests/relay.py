"""A TCP relay that knows nothing of etmpc: it cuts ZeroMQ's byte stream into frames and unpacks the msgpack."""

import contextlib
import socket
import threading

import msgpack
from support import free_port

GREETING_BYTES = 64


def framed(body):
    return b"\x02" + len(body).to_bytes(8, "big") + body


class Relay:
    """`up` and `down` list (message, size). `tamper(message, body)` gives the bodies to pass on downstream."""

    def __init__(self, target, tamper=None):
        self.port, self.up, self.down, self.commands = free_port(), [], [], []
        self.flowing = threading.Event()
        self.flowing.set()
        self._server = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self._accept, args=(target, tamper), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.flowing.set()
        with contextlib.suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self, target, tamper):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._server.accept()
                try:
                    far = socket.create_connection(("127.0.0.1", target))
                except OSError:
                    near.close()
                    continue
                for ends in ((near, far, self.up, None), (far, near, self.down, tamper)):
                    ends[1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink, seen, tamper):
        with contextlib.suppress(OSError), source.makefile("rb") as stream:
            for _ in range(GREETING_BYTES):
                sink.sendall(stream.read(1))
            while flags := stream.read(1):
                length = stream.read(8 if flags[0] & 2 else 1)
                body = stream.read(int.from_bytes(length, "big"))
                self.flowing.wait()
                if flags[0] & 4:
                    self.commands.append(body[1 : 1 + body[0]].decode())
                    sink.sendall(flags + length + body)
                    continue
                seen.append((msgpack.unpackb(body), len(body)))
                sink.sendall(b"".join(map(framed, tamper(seen[-1][0], body) if tamper else [body])))
        self.flowing.wait()
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
