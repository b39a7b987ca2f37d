"""report.html: one file that needs no network, beside its figures as PNG, SVG and PDF."""

import base64
import json
import shlex
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from . import run_figures, study_figures
from .digest import run_digest, study_digest
from .run_result import RunResult
from .study_result import StudyResult

_CAPTIONS = {
    "trajectory": "States, inputs, the trigger's signal and the packets sent. Dots are events, red dashes limits.",
    "timeline": "Each packet's fate, link by link.",
    "sweep": "Traffic and performance at each setting. All settings meet the same disturbances.",
    "compare": "Performance against traffic, with 95% intervals. Costs far above the lowest are off the axis.",
    "paper_trajectory": "The paper's first figure. Marks are events.",
    "paper_comparison": "The paper's second figure, from a start that both schemes admit.",
    "paper_feasible": "Starts from which the first problem has a solution.",
}
_STYLE: Any = {"svg.hashsalt": "etmpc", "pdf.fonttype": 42, "text.usetex": False, "font.size": 10}


def write_report(result: RunResult | StudyResult) -> Path:
    folder, summary = result.folder, result.summary
    assert folder
    makers: dict[str, Callable[..., Figure]]
    if isinstance(result, RunResult):
        digest, makers = run_digest(summary, result.design), dict(run_figures.FIGURES)
    else:
        digest, makers = study_digest(summary), dict(study_figures.FIGURES[summary["kind"]])
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figures = [(_saved(make(result, Figure), folder / name), _CAPTIONS[name]) for name, make in makers.items()]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(
        (Path(__file__).parent / "templates" / "report.html").read_text(encoding="utf-8")
    )
    page = template.render(
        summary=summary, digest=digest, figures=figures, scenario=result.scenario_text, command=_command(summary)
    )
    (folder / "report.html").write_text(page, encoding="utf-8")
    return folder / "report.html"


def _saved(figure: Figure, stem: Path) -> str:
    """Write the three files, and return the SVG as a data address."""
    figure.savefig(stem.with_suffix(".png"), dpi=130)
    figure.set_layout_engine("none")  # laid out once
    figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
    figure.savefig(stem.with_suffix(".svg"), metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(stem.with_suffix(".svg").read_bytes()).decode()


def _command(summary: dict[str, Any]) -> str:
    words = ["etmpc", summary["kind"]] + ["scenario.toml"] * (summary["kind"] != "paper")
    for key, values in summary.get("vary", {}).items():
        words += ["--vary", f"{key}=" + ",".join(json.dumps(value, ensure_ascii=False) for value in values)]
    return shlex.join(words + (["--runs", str(summary["runs"])] if "runs" in summary else []))
