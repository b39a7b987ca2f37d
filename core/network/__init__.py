"""The network between the nodes.

- What is sent: `messages`, as bytes by `codec`. `encoding` makes samples and plans exact or quantised.
- Modelled delay and loss: `links`, which also says what happens when a packet is lost, `impairments` and `traces`.
- The nodes' shared logic, without I/O: `node`, `listener` (plant and controller) and `client` (sensor and actuator).
  `fingerprint` checks that they have the same scenario.
- The ZeroMQ transport: `runner`, `sockets`, `addresses` and `keys`. `overhead` estimates its bytes on the wire.
"""
