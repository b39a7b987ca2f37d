"""A short form of a scenario, by which two nodes find out whether and where theirs differ."""

import hashlib
from functools import lru_cache
from typing import Any

import msgspec

from ..schema.scenario import Scenario, for_all_seeds
from ..schema.sections import Document

SIMULATOR_FOLDER = "inputs/simulator/"  # in `Scenario.files`
# These may differ between machines, or follow from other keys.
_LOCAL = ("nodes", "run.block", "plant.simulator", "plant.simulator_options", "plant.resolved")
_COMPUTED = ("plant.dynamics", "plant.expressions", "plant.x_eq", "plant.u_eq")
_MOST_KEYS = 50  # a larger table is hashed as a whole, which keeps the hello small
_MOST_DIFFERENCES = 5  # that a refusal lists


def fingerprint(scenario: Scenario) -> dict[str, str]:
    """Each dotted key with its value as text; long values and files are replaced by a hash.

    A simulator is the plant's own affair, except that the sensor's filter must know whether there is one.
    """
    return _of_any_seed(scenario) | {"run.seed": _text(scenario.run.seed)}


@for_all_seeds
def _of_any_seed(scenario: Scenario) -> dict[str, str]:
    keys = _of_document(msgspec.msgpack.encode([getattr(scenario, key) for key in Document.__struct_fields__]))
    files = {name: _hashed(data) for name, data in scenario.files.items() if not name.startswith(SIMULATOR_FOLDER)}
    if scenario.others:
        keys = keys | {"channel.loops": _text([keys["channel.loops"], *map(_of_any_seed, scenario.others)])}
    return keys | files | ({"plant.simulator": "given"} if scenario.plant.simulator and scenario.outputs else {})


def simulator_fingerprint(scenario: Scenario) -> dict[str, str]:
    """What `fingerprint` leaves out of it."""
    if not scenario.plant.simulator:
        return {}
    options = _hashed(msgspec.msgpack.encode(scenario.plant.simulator_options, order="sorted"))
    files = {name: _hashed(data) for name, data in scenario.files.items() if name.startswith(SIMULATOR_FOLDER)}
    return {"plant.simulator": scenario.plant.simulator, "plant.simulator_options": options} | files


def _text(value: Any) -> str:
    text = repr(sorted(value.items()) if isinstance(value, dict) else value)
    return text if len(text) <= 60 else _hashed(text.encode())


def _of_document(encoded: bytes) -> dict[str, str]:
    entries = {}

    def enter(key: str, value: Any) -> None:
        if key in _LOCAL or value is None:
            return
        if isinstance(value, dict) and len(value) <= _MOST_KEYS:
            for name, inner in value.items():
                enter(f"{key}.{name}" if key else name, inner)
            return
        entries[key] = _text(value)

    enter("", dict(zip(Document.__struct_fields__, msgspec.msgpack.decode(encoded), strict=True)))
    return entries


def differences(ours: dict[str, str], theirs: dict[str, str], we: str, they: str) -> str:
    keys = [key for key in sorted(ours.keys() | theirs.keys()) if ours.get(key) != theirs.get(key)]
    found = [
        f"{key} is {ours.get(key, 'left out')} at the {we} but {theirs.get(key, 'left out')[:60]} at the {they}"
        for key in keys[:_MOST_DIFFERENCES]
    ]
    text = "the scenarios differ: " + "; ".join(found)
    if len(keys) > _MOST_DIFFERENCES:
        text += f"; and {len(keys) - _MOST_DIFFERENCES} more"
    if all(key.startswith(_COMPUTED) for key in keys):
        text += (
            ". If the files are the same, the libraries traced the model or refined the operating point differently: "
            "give every node the scenario.toml from a result folder, which holds the outcome"
        )
    return text


@lru_cache(maxsize=8)
def _hashed(data: bytes) -> str:
    return "sha256:" + hashlib.sha256(data).hexdigest()[:16]
