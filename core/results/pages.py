"""report.html: one file that needs no network, beside its figures as PNG, SVG and PDF."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from ..disk import write_file
from ..shell import quoted
from .digest import run_digest
from .files import Json
from .run import figures as run_figures
from .run.result import RunResult
from .shared.digest import shared_digest
from .shared.figures import channel_figure
from .shared.result import SharedResult
from .study import figures as study_figures
from .study.digest import study_digest
from .study.result import StudyResult

_CAPTIONS = {
    "trajectory": "States, inputs, the trigger's signal and the packets sent. Dots are events, red dashes limits.",
    "timeline": "Each packet's fate, link by link.",
    "channel": "Who held the channel when. Each row is a loop, and each bar a frame. Other traffic is not shown.",
    "capacity": "The loops that fit, for each controller at its best period or level.",
    "sweep": "Traffic and performance at each setting. All settings meet the same disturbances.",
    "compare": (
        "Performance against traffic, with 95% intervals. Costs far above the lowest are off the axis. "
        "A trigger that is not called lean follows the paper's scheme."
    ),
    "envelope": "The least and the greatest value of each state in each hundredth of the run. Red dashes are limits.",
    "paper_trajectory": "The paper's first figure. Marks are events.",
    "paper_comparison": "The paper's second figure, from a start that both schemes admit.",
    "paper_feasible": "Starts from which the first problem has a solution.",
}
_STYLE: Any = {"svg.hashsalt": "etmpc", "pdf.fonttype": 42, "text.usetex": False, "font.size": 10}


def write_report(result: RunResult | SharedResult | StudyResult) -> Path:
    folder, summary = result.folder, result.summary
    assert folder
    if isinstance(result, RunResult):
        digest, drawings = run_digest(summary, result.design), _drawings(run_figures.FIGURES, result)
    elif isinstance(result, SharedResult):
        digest, drawings = shared_digest(result), _drawings({"channel": channel_figure}, result)
        drawings |= _drawings(run_figures.FIGURES, result.worst) if result.worst else {}
    else:
        digest = study_digest(summary, result.scenario_text)
        drawings = _drawings(study_figures.FIGURES[summary["kind"]], result)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figures = [(_saved(draw(), folder / name), _caption(name, summary)) for name, draw in drawings.items()]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(
        (Path(__file__).parent / "templates" / "report.html").read_text(encoding="utf-8")
    )
    page = template.render(
        summary=summary, digest=digest, figures=figures, scenario=result.scenario_text, command=_command(summary)
    )
    write_file(folder / "report.html", page.encode())
    return folder / "report.html"


def _drawings(makers: Mapping[str, Callable[..., Figure]], result: object) -> dict[str, Callable[[], Figure]]:
    return {name: partial(make, result, Figure) for name, make in makers.items()}


def _caption(name: str, summary: Json) -> str:
    is_of_one_loop = "worst_loop" in summary and name != "channel"
    return f"Loop {summary['worst_loop']}, the worst. {_CAPTIONS[name]}" if is_of_one_loop else _CAPTIONS[name]


def _saved(figure: Figure, stem: Path) -> str:
    """Write the three files, and return the SVG as a data URL."""

    def save(kind: str, **options: Any) -> bytes:
        drawn = io.BytesIO()
        figure.savefig(drawn, format=kind, **options)
        write_file(stem.with_suffix(f".{kind}"), drawn.getvalue())
        return drawn.getvalue()

    save("png", dpi=130)
    figure.set_layout_engine("none")  # laid out once
    save("pdf", metadata={"CreationDate": None})
    return "data:image/svg+xml;base64," + base64.b64encode(save("svg", metadata={"Date": None})).decode()


def _command(summary: Json) -> str:
    """The command line that repeats the result."""
    words = ["etmpc", summary["kind"]]
    if summary["kind"] != "paper":
        words.append("scenario.toml")
    for key, values in summary.get("vary", {}).items():
        words += ["--vary", f"{key}=" + ",".join(map(_toml, values))]
    for name, ends in summary.get("ranges", {}).items():
        words += ["--range", f"{name}={ends[0]},{ends[1]}"]
    if "recommendation" in summary:
        words += ["--within", str(summary["recommendation"]["within"])]
    if "capacity" in summary:
        words += ["--within", str(summary["within"])]
    if "runs" in summary:
        words += ["--runs", str(summary["runs"])]
    return " ".join(map(quoted, words))


def _toml(value: Any) -> str:
    """Text goes in single quotes where it can, since double ones do not pass through every shell."""
    if isinstance(value, list):
        return f"[{','.join(map(_toml, value))}]"
    if isinstance(value, str) and value.isprintable() and "'" not in value:
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False)
