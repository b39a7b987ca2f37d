"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
from pathlib import Path

from ...core import __version__

_EXIT = (
    "Exit status: 0 done, 1 --strict and not certified, 2 bad input, 3 infeasible at the start, "
    "4 a node failed or the plant diverged, 130 interrupted."
)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="etmpc", description="Event-triggered nonlinear MPC over a network.", epilog=_EXIT
    )
    top.add_argument("--version", action="version", version=f"etmpc {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.add_argument("--json", action="store_true", help="print one JSON document and nothing else")
        return sub

    run = command("run", "run a scenario as four processes")
    _scenario(run)
    _output(run)
    _clock(run)
    run.add_argument("--in-process", action="store_true", help="run the same four nodes in one process")

    design = command("design", "design the controller and check its certificates")
    _scenario(design)
    design.add_argument(
        "--tune", action="store_true", help="choose all five parameters for the largest certified disturbance"
    )
    design.add_argument("--write", type=Path, metavar="FILE", help="save the scenario with the parameters filled in")
    design.add_argument("--force", action="store_true", help="replace FILE if it exists")
    design.add_argument("--strict", action="store_true", help="exit with status 1 unless the sharp certificate holds")

    compare = command("compare", "find the trigger or periodic controller that needs the fewest packets")
    _scenario(compare)
    _within(compare)
    compare.add_argument(
        "--write", type=Path, metavar="FILE", help="save the recommended scenario; --force replaces FILE too"
    )
    _study(compare, runs=10)

    capacity = command("capacity", "find how many loops fit on the scenario's channel")
    _scenario(capacity)
    _within(capacity)
    _study(capacity, runs=3)

    sweep = command("sweep", "run many seeds for each combination of settings")
    _scenario(sweep)
    _vary(sweep)
    _study(sweep, runs=20)

    verify = command("verify", "bound the chance of a violation, and search for the worst disturbance")
    _scenario(verify)
    _vary(verify)
    verify.add_argument(
        "--range",
        action="append",
        default=[],
        metavar="NAME=LOW,HIGH",
        help="draw a state's start or a parameter's true value from this range; repeatable",
    )
    _study(verify, runs=300)

    _study(command("paper", "redo the study of Sun, Chen and Shi"), runs=100)

    node = command("node", "run one node, for separate machines")
    node.add_argument(
        "role",
        choices=("plant", "sensor", "sensor_trigger", "controller", "actuator"),
        metavar="ROLE",
        help="plant, sensor, controller or actuator",
    )
    _scenario(node)
    _output(node)
    _clock(node)
    security = node.add_mutually_exclusive_group()
    security.add_argument("--keys", type=Path, metavar="DIR", help="encrypt and authenticate with the keys in DIR")
    security.add_argument("--insecure", action="store_true", help="allow addresses beyond loopback without keys")

    keys = command("keys", "make CURVE keys for the four nodes")
    keys.add_argument("folder", type=Path, nargs="?", default=Path("keys"), metavar="DIR", help="default: keys")

    report = command("report", "redraw the figures and the page of a saved result")
    report.add_argument("folder", type=Path, metavar="DIR")

    new = command("new", "write a commented scenario to start from")
    new.add_argument(
        "file", type=Path, nargs="?", default=Path("my_plant.toml"), metavar="FILE", help="default: my_plant.toml"
    )
    new.add_argument("--from", dest="example", metavar="NAME", help="copy a bundled scenario instead")
    new.add_argument("--force", action="store_true", help="replace FILE if it exists")

    command("list", "list the bundled scenarios")
    return top


def _scenario(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "scenario",
        nargs="?",
        default="cart",
        metavar="SCENARIO",
        help="a TOML file, or a name from 'etmpc list' (default: cart)",
    )
    command.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="replace section.key; repeatable"
    )


def _within(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--within",
        type=float,
        default=0.1,
        metavar="SHARE",
        help="the cost allowed above that of a periodic controller at each plan interval (default: 0.1, for 10%%)",
    )


def _vary(command: argparse.ArgumentParser) -> None:
    command.add_argument("--vary", action="append", default=[], metavar="KEY=A,B,C", help="values of a key; repeatable")


def _output(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--out", type=Path, metavar="DIR", help="the result folder (default: a new one under results/)"
    )
    command.add_argument("--force", action="store_true", help="replace an earlier result in DIR")
    command.add_argument("--no-report", dest="report", action="store_false", help="draw no figure and no page")


def _port(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is no port number; name the scenario before --live")
    return int(text)


def _clock(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--realtime", action="store_true", help="follow the wall clock, and never wait for the controller"
    )
    command.add_argument("--speed", type=float, metavar="FACTOR", help="real time, this many times as fast")
    command.add_argument(
        "--live", type=_port, nargs="?", const=0, metavar="PORT", help="show the run as it goes, on a page on loopback"
    )


def _study(command: argparse.ArgumentParser, runs: int) -> None:
    command.add_argument(
        "--runs", type=int, default=runs, metavar="N", help=f"seeds for each setting (default: {runs})"
    )
    where = command.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, metavar="N", help="worker processes (default: all cores)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask scheduler's workers instead")
    _output(command)
