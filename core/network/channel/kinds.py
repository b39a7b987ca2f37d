"""The kinds of channel, by the value of `channel.kind`."""

from .aloha import Aloha
from .can import Can, CanFd
from .ieee802154 import Ieee802154
from .lora import Lora
from .medium import Medium
from .own import OwnMedium
from .tdma import Tdma

MEDIA: dict[str, type[Medium]] = {
    "can": Can,
    "can_fd": CanFd,
    "802.15.4": Ieee802154,
    "lora": Lora,
    "aloha": Aloha,
    "tdma": Tdma,
}


def medium_class(kind: str) -> type[Medium]:
    return OwnMedium if ":" in kind else MEDIA[kind]
