"""A TCP relay that knows nothing of etmpc: it cuts ZeroMQ's byte stream into frames and unpacks the msgpack."""

import contextlib
import socket
import threading

import msgpack
import zmq
from support import addresses, free_port, wait_for

GREETING_BYTES = 64
ENCRYPTED = b"\x07MESSAGE"  # how CURVE's frames begin


def framed(body):
    return b"\x02" + len(body).to_bytes(8, "big") + body


class Relay:
    """`up` and `down` list (message, size). `tamper(message, body)` gives the bodies to pass on downstream."""

    def __init__(self, target, tamper=None):
        self.port, self.up, self.down, self.commands = free_port(), [], [], []
        self.flowing = threading.Event()
        self.flowing.set()
        self._open, self._forgotten = [], []
        self._server = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self._accept, args=(target, tamper), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.flowing.set()
        with contextlib.suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def cut(self, seen_by):
        """Drop the connections. An end that does not see it, "client" or "controller", is left with a dead line."""
        pairs, self._open = self._open, []
        self._forgotten += [end for pair in pairs for end in pair]
        for pair in pairs:
            for side, end in zip(("client", "controller"), pair, strict=True):
                if side in seen_by:
                    end.shutdown(socket.SHUT_RDWR)

    def _accept(self, target, tamper):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._server.accept()
                try:
                    far = socket.create_connection(("127.0.0.1", target))
                except OSError:
                    near.close()
                    continue
                self._open.append((near, far))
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
                if source in self._forgotten:
                    continue
                if flags[0] & 4:
                    self.commands.append(body[1 : 1 + body[0]].decode())
                    sink.sendall(flags + length + body)
                    continue
                seen.append((None if body.startswith(ENCRYPTED) else msgpack.unpackb(body), len(body)))
                sink.sendall(b"".join(map(framed, tamper(seen[-1][0], body) if tamper else [body])))
        self.flowing.wait()
        with contextlib.suppress(OSError):
            if source not in self._forgotten:
                sink.shutdown(socket.SHUT_WR)


@contextlib.contextmanager
def relayed(processes, settings, *options, tamper=None):
    """Four nodes, with a relay for the sensor and another for the actuator."""
    plant, controller = free_port(), free_port()
    with Relay(controller) as sensor, Relay(controller, tamper) as actuator:
        nodes = processes.nodes([*settings, *addresses(plant, controller)], *options, roles=("plant", "controller"))
        wait_for(lambda: "listening" in nodes["controller"].said)
        for role, relay in (("sensor", sensor), ("actuator", actuator)):
            nodes[role] = processes.node(role, [*settings, *addresses(plant, relay.port)], *options)
        yield nodes, sensor, actuator


def knock(port, *frames):
    """Send the frames from one connection, and return the first answer."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, 20_000
        socket.connect(f"tcp://127.0.0.1:{port}")
        for frame in frames:
            socket.send_multipart(frame if isinstance(frame, list) else [frame])
        return msgpack.unpackb(socket.recv())
