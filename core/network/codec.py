"""Messages to msgpack and back. Nothing that arrives is trusted."""

import msgpack
import msgspec

from .messages import VERSION, AnyMessage, Hello, Message, Refusal, Rejected, Welcome

MAX_BYTES = 8 * 2**20
MAX_NETWORK_BYTES = 4 * 2**20
_TYPES = {kind.__struct_config__.tag: kind for kind in AnyMessage.__args__}


class WrongVersion(Rejected):
    def __init__(self, version: object) -> None:
        super().__init__("version", f"it speaks protocol version {str(version)[:20]}, and this node version {VERSION}")


def encode(message: Message, run: bytes) -> bytes:
    data: bytes = msgpack.packb({"v": VERSION, "run": run} | msgspec.to_builtins(message, builtin_types=(bytes,)))
    return data


def decode(data: bytes, run: bytes, limit: int = MAX_BYTES) -> Message:
    """The message, if it is well formed, of this protocol version and of this run. Otherwise raises Rejected."""
    if len(data) > limit:
        raise Rejected("oversized", f"{len(data)} bytes")
    try:
        fields = msgpack.unpackb(data, max_array_len=2**16, max_map_len=2**12, max_ext_len=0)
        kind = _TYPES[fields["type"]]
        version = fields.pop("v")
    except Exception:  # msgpack's errors share no base class
        raise Rejected("malformed", "not a message of this protocol") from None
    if (type(version) is not int or version != VERSION) and kind is not Refusal:
        raise WrongVersion(version)
    # These three pass before both ends know the run.
    if kind not in (Hello, Welcome) and fields.pop("run", None) != run and kind is not Refusal:
        raise Rejected("stale", "it belongs to another run")
    try:
        message: Message = msgspec.convert(fields, kind, builtin_types=(bytes,))
    except (msgspec.ValidationError, TypeError, ValueError) as error:
        raise Rejected("malformed", str(error)[:200]) from None
    return message
