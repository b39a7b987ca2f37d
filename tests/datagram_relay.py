"""A relay for UDP that knows nothing of etmpc, and acts as a NAT does. It listens at a TCP relay's port number."""

import contextlib
import select
import socket
import threading

from relay import Relay
from support import addresses, free_port, wait_for

KEEPALIVE_BYTES = 21


class DatagramRelay:
    """`up` and `down` list what came. `tamper(datagram)` gives the datagrams to pass on in its place."""

    def __init__(self, port, target, tamper=None):
        self.up, self.down, self._target = [], [], ("127.0.0.1", target)
        self._tamper = {way: tamper() if tamper else lambda datagram: [datagram] for way in ("up", "down")}
        self._near = socket.socket(type=socket.SOCK_DGRAM)
        self._near.bind(("127.0.0.1", port))
        self._far, self._old, self._client, self._is_open = socket.socket(type=socket.SOCK_DGRAM), [], None, True
        self._thread = threading.Thread(target=self._pump, daemon=True)
        self._thread.start()

    def move(self):
        """From now on the client has another address, and what goes to the old one is lost."""
        self._old.append(self._far)
        self._far = socket.socket(type=socket.SOCK_DGRAM)

    def _pump(self):
        while self._is_open:
            for ready in select.select([self._near, self._far], [], [], 0.02)[0]:
                datagram, sender = ready.recvfrom(2**16)
                if ready is self._near:
                    self._client = sender
                    self.up.append(datagram)
                    for each in self._tamper["up"](datagram):
                        self._far.sendto(each, self._target)
                else:
                    self.down.append(datagram)
                    for each in self._tamper["down"](datagram):
                        self._near.sendto(each, self._client)

    def close(self):
        self._is_open = False
        self._thread.join()
        for each in (self._near, self._far, *self._old):
            each.close()


@contextlib.contextmanager
def relayed_datagrams(processes, scenario, settings, *options, tamper=None):
    """Four nodes over UDP in real time. It gives them, each client's pair of relays, and the controller's port."""
    plant, controller = free_port(), free_port()
    settings, options, relays = [*settings, "network.transport=udp"], ["--realtime", *options], {}
    with contextlib.ExitStack() as stack:
        listeners = [*settings, *addresses(plant, controller)]
        nodes = processes.nodes(listeners, *options, roles=("plant", "controller"), scenario=scenario)
        wait_for(lambda: "listening" in nodes["controller"].said)
        for role in ("sensor", "actuator"):
            stream = stack.enter_context(Relay(controller))
            relays[role] = (
                stream,
                stack.enter_context(contextlib.closing(DatagramRelay(stream.port, controller, tamper))),
            )
            nodes[role] = processes.node(role, [*settings, *addresses(plant, stream.port)], *options, scenario=scenario)
        yield nodes, relays, controller
