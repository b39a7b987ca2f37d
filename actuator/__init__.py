"""The actuator node: it buffers plans and plays them by timestamp."""
