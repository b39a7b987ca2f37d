"""Put one node together with its sockets. Each role imports only its own code, so that it starts fast."""

import time
from typing import TYPE_CHECKING

from ..core.network.client import Client
from ..core.network.keys import Keys
from ..core.network.listener import Listener
from ..core.network.sockets import ConnectingSockets, ListeningSockets
from ..core.scenario.scenario import Scenario

if TYPE_CHECKING:
    from ..plant.recorder import Recorder


def listening(
    scenario: Scenario, recorder: "Recorder | None", address: str, token: bytes = b"", keys: Keys | None = None
) -> tuple[Listener, ListeningSockets]:
    """The plant if there is a recorder, else the controller."""
    node: Listener
    if recorder:
        from ..plant.node import PlantNode

        node = PlantNode(recorder, token)
    else:
        from ..controller.node import ControllerNode

        node = ControllerNode(scenario, time.perf_counter, token)
    return node, ListeningSockets(node, address, keys)


def connecting(
    role: str, scenario: Scenario, addresses: dict[str, str], token: bytes = b"", keys: Keys | None = None
) -> tuple[Client, ConnectingSockets]:
    node = client_class(role)(scenario, token)
    return node, ConnectingSockets(node, addresses, keys)


def client_class(role: str) -> type[Client]:
    if role == "sensor":
        from ..sensor_trigger.node import SensorNode

        return SensorNode
    from ..actuator.node import ActuatorNode

    return ActuatorNode
