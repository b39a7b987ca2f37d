"""The rules of `[channel]`, and the scenarios that `channel.loops` lists."""

from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from ..errors import InputError, suggest
from ..network.channel.allowance import allowance_of
from ..network.channel.can import PRIORITIES
from ..network.channel.kinds import MEDIA, medium_class
from ..schema.scenario import Scenario
from ..schema.sections import MAX_LOOPS, ChannelKeys
from .document import Tables

_OF_EVERY_KIND = ("kind", "loops", "load", "stagger", "common_disturbance")
_FOR_ALL_LOOPS = ("network", "scheme", "nodes")  # the sections that do not depend on the plant
_MOST_DISTINCT = 50  # scenarios on one channel; each has a design and a solver of its own


def check_channel(scenario: Scenario) -> None:
    keys = scenario.channel
    if keys is None:
        return
    if ":" not in keys.kind and keys.kind not in MEDIA:
        raise InputError(f"channel.kind cannot be {keys.kind!r}; {suggest(keys.kind, [*MEDIA, 'file.py:Class'])}")
    for name in ChannelKeys.__struct_fields__:
        if getattr(keys, name) not in (None, {}) and name not in _OF_EVERY_KIND + medium_class(keys.kind).keys:
            takers = ", ".join(kind for kind, medium in MEDIA.items() if name in medium.keys) or "a class of your own"
            raise InputError(f"channel.{name} has no meaning for this channel.kind; it is for {takers}")
    if keys.priority not in (None, *PRIORITIES):
        raise InputError(f"channel.priority cannot be {keys.priority!r}; {suggest(keys.priority or '', PRIORITIES)}")
    if scenario.run.realtime:
        raise InputError("a [channel] is simulated in lockstep, not in real time; leave --realtime or run.realtime out")
    allowance_of(scenario)  # sends packets over it, so that a slip shows now


def listed_loops(tables: Tables) -> list[Any] | None:
    channel = tables.get("channel")
    loops = channel.get("loops") if isinstance(channel, dict) else None
    return loops if isinstance(loops, list) else None


def with_listed_loops(tables: Tables, origin: str, load: Callable[[str, Tables], Scenario]) -> Scenario:
    """The first listed scenario, with the others attached. `load` takes a scenario's name and settings for it."""
    listed = listed_loops(tables) or []
    if not (0 < len(listed) <= MAX_LOOPS and all(isinstance(name, str) and name for name in listed)):
        raise InputError(
            f'channel.loops must be a number of copies, or a list of 1 to {MAX_LOOPS:,} scenarios such as ["cart", '
            f'"tank.toml"]; found {repr(listed)[:80]}'
        )
    distinct = list(dict.fromkeys(listed))
    if len(distinct) > _MOST_DISTINCT:
        raise InputError(f"channel.loops has {len(distinct)} different scenarios; the limit is {_MOST_DISTINCT}")
    settings = _for_all_loops(tables) | {"channel": tables["channel"] | {"loops": len(listed)}}
    first, *others = (load(name, settings) for name in distinct)
    assert first.channel
    notes = first.notes
    if "plant" in tables:
        notes = [
            *notes,
            "channel.loops lists the loops, so of this scenario only [channel], [network], [scheme], "
            "[nodes] and run.seed count.",
        ]
    places = {name: f"inputs/loops/{index}/scenario.toml" for index, name in enumerate(distinct)}  # in a result folder
    channel = replace(first.channel, loops=[places[name] for name in listed])
    name = str(tables.get("name", first.name))
    return replace(first, name=name, channel=channel, others=others, notes=notes, origin=origin, list_source=tables)


def _for_all_loops(tables: Tables) -> Tables:
    """The listing scenario's keys that replace those of the listed ones. Without a plant of its own, that is all."""
    sections = {name: keys for name, keys in tables.items() if name not in ("name", "channel")}
    if "plant" in tables:
        seed = {key: value for key, value in tables.get("run", {}).items() if key in ("seed", "realtime")}
        sections = {name: tables[name] for name in _FOR_ALL_LOOPS if name in tables} | {"run": seed}
    settings: Tables = {}
    for name, keys in sections.items():
        settings |= {f"{name}.{key}": value for key, value in keys.items()} if isinstance(keys, dict) else {name: keys}
    return settings
