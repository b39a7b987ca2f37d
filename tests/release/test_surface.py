"""The released names, arguments and flags. Each release has a surface_*.json; never change one."""

import argparse
import inspect
import json
from pathlib import Path

import pytest

import etmpc
from etmpc.launch.cli.arguments import parser

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("surface_*.json"))]


def released_items(key):
    return [item for release in RELEASES for item in release[key].items()]


def test_names():
    assert {name for release in RELEASES for name in release["names"]} <= set(etmpc.__all__)
    errors = (etmpc.InputError, etmpc.InfeasibleError, etmpc.RunError, etmpc.Interrupted)
    assert [error.exit_status for error in errors if issubclass(error, etmpc.EtmpcError)] == [2, 3, 4, 130]


@pytest.mark.parametrize(("name", "released"), released_items("signatures"))
def test_arguments_keep_their_names_order_and_defaults(name, released):
    now = [
        [argument.name, argument.kind.name, None if argument.default is argument.empty else repr(argument.default)]
        for argument in inspect.signature(getattr(etmpc, name)).parameters.values()
    ]
    assert [argument for argument in now if argument in released] == released
    assert all(kind == "KEYWORD_ONLY" and default for _, kind, default in (a for a in now if a not in released))


@pytest.mark.parametrize(("command", "flags"), released_items("flags"))
def test_flags(command, flags):
    (commands,) = (action.choices for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    assert set(flags) <= {flag for action in commands[command]._actions for flag in action.option_strings}


def test_members():
    design = etmpc.design("cart")
    run, study = etmpc.run("cart", in_process=True), etmpc.sweep("cart", runs=1, jobs=1)
    certificate = "holds proved disturbance max_disturbance min_interval max_error settling constants conditions"
    members = [
        (design.scenario, "name notes plant disturbance controller trigger certificate network nodes run"),
        (design.scenario, "reference sensor scheme"),
        (design, "verdict parameters scenario epsilon_max paper sharp to_dict"),
        (design.sharp, certificate),
        (design.paper, certificate),
        (run, "summary design t x u trajectory events packets folder plot"),
        (study, "summary points runs table folder plot"),
    ]
    assert [name for owner, names in members for name in names.split() if not hasattr(owner, name)] == []
    assert type(run.summary) is type(study.summary) is dict
    assert (design.scenario.controller.constraint, design.scenario.trigger.kind) == ("linear", "integral")
