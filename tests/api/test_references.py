"""References that move, with and without preview."""

from pathlib import Path

import numpy as np
import pytest
from support import addresses, free_port, record_of, scalar, sets, slow

import etmpc

STEPS = [[0, 0.0], [3, 1.0], [9, -0.5]]


def run(reference, settings=(), equation="-x + u + w", **plant):
    tables = scalar(equation, plant={"x0": [0.0]} | plant, reference=reference, run={"duration": 16.0})
    return etmpc.run(tables, settings, in_process=True)


def packets(result):
    return sum(link["sent"] for link in result.summary["packets"].values())


def test_the_three_forms_give_one_run_and_the_cost_is_about_the_reference():
    Path("path.csv").write_text("time,other,wanted\n10:00:00,7,0\n10:00:03,7,1\n10:00:09,7,-0.5\n")
    by_steps = run({"x": STEPS})
    for form in ("where(t < 3, 0, where(t < 9, 1, -0.5))", {"file": "path.csv", "column": "wanted"}):
        assert run({"x": form}).x == pytest.approx(by_steps.x, abs=1e-9)
    wanted, (x, u) = by_steps.trajectory["ref_x"], (by_steps.x[:, 0], by_steps.u[:, 0])
    assert wanted[[0, 299, 300, 900]].tolist() == [0, 0, 1, -0.5]
    # The steady input of ẋ = −x + u is x itself.
    running = ((x[:-1] + x[1:]) / 2 - wanted[:-1]) ** 2 + (u - wanted)[:-1] ** 2
    assert by_steps.summary["cost"] == pytest.approx(0.01 * running.sum(), rel=1e-4)
    assert by_steps.summary["tracking_error"]["x"] == pytest.approx(np.sqrt(np.mean((x - wanted) ** 2)))
    assert (x[-1], by_steps.summary["lost_control"]) == (pytest.approx(-0.5, abs=1e-3), False)


def test_with_preview_the_plant_moves_ahead_of_a_step_on_no_extra_packet():
    moving, still, blind = run({"x": STEPS}), run({"x": 0}), run({"x": STEPS}, {"controller.preview": False})
    assert packets(moving) == packets(still)
    assert moving.x[299, 0] > 0.1
    assert not blind.x[:301].any()
    assert [event["t"] for event in blind.events if event["reason"] == "reference"] == [3, 9]
    assert moving.summary["cost"] < 0.9 * blind.summary["cost"]


@pytest.mark.slow
def test_without_preview_a_smooth_reference_is_no_event_at_every_tick():
    result = run({"x": "sin(t/2)"}, {"controller.preview": False})
    periodic = run({"x": "sin(t/2)"}, {"controller.preview": False, "trigger.kind": "periodic"})
    assert result.summary["event_reasons"]["reference"] > 5
    assert packets(result) < packets(periodic)
    assert result.summary["cost"] < 1.25 * periodic.summary["cost"]


@pytest.mark.parametrize(("equation", "end"), [("where(t < 5, 0, 0.1)", 0.1), ("min(t/10, 1)", 1)])
def test_without_preview_or_time_out_a_change_below_the_level_is_sent_in_the_end(equation, end):
    settings = {"controller.preview": False, "scheme.preset": "lean", "trigger.level": 0.3, "run.duration": 100}
    result = run({"x": equation}, settings)
    assert result.x[-1, 0] == pytest.approx(end, abs=0.01)
    assert len(result.events) < 12


def test_an_equation_without_t_is_a_fixed_setpoint():
    by_number, by_equation = (run({"x": value}, parameters={"top": 2.0}) for value in (1.0, "top / 2"))
    assert by_equation.design["epsilon_max"] is not None
    assert np.array_equal(by_equation.x, by_number.x)


def test_steps_to_where_the_plant_cannot_rest_are_named():
    (warning,) = run({"x": [[0, 0], [3, 1]], "u": 0}).summary["warnings"]
    assert "unreachable from about t = 3: no steady state was found with x = 1, u = 0" in warning
    assert run({"x": "sin(t)", "u": "sin(t) + cos(t)"}).summary["warnings"] == []


@pytest.mark.parametrize("preview", [True, slow(False)])
def test_with_the_estimate_what_is_named_has_no_offset(preview):
    settings = {"disturbance": {"kind": "constant", "bound": 0.2}, "controller.preview": preview, "run.duration": 90}
    plant = {"parameters": {"k": 1.0}, "true_parameters": {"k": 1.2}, "expressions": {"cube": "x^3"}}
    without, aided = (
        run({"cube": [[0, 1], [6, 8]]}, settings | {"scheme.preset": preset}, "-k*x + u + w", x0=[1.0], **plant)
        for preset in ("paper", "lean")
    )
    assert abs(without.trajectory["cube"][-1] - 8) > 0.5
    assert aided.trajectory["cube"][-1] == pytest.approx(8, abs=0.02)
    assert len(aided.events) < 8


def test_a_resting_plant_is_woken_in_time_for_a_step_far_ahead():
    result = run({"x": [[0, 0], [100, 1]]}, {"scheme.preset": "lean", "run.duration": 200})
    assert result.summary["event_times"] == [0, 98]
    assert result.x[-1, 0] == pytest.approx(1, abs=1e-3)


def test_a_reference_on_an_input():
    assert run({"u": [[0, 0], [2, 2]]}).x[-1, 0] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(
    ("reference", "plant", "end", "warning"),
    [
        ([[0, 0], [3, 8]], {}, 5, "unreachable from about t = 3: holding it takes u = 8, beyond the limit of 5"),
        (8, {}, 5, "unreachable: the nearest steady state found within the limits has x = 5"),
        ([[0, 0], [3, 2]], {"x_max": 1.0}, 1, "takes x = 2, beyond the limit of 1"),
    ],
)
def test_an_unreachable_reference_is_followed_as_far_as_it_can_be(reference, plant, end, warning):
    result = run({"x": reference}, **plant)
    assert result.x[-1, 0] == pytest.approx(end, abs=0.01)
    assert len(result.summary["warnings"]) == 1
    assert warning in result.summary["warnings"][0]


def test_a_reference_that_is_too_fast_is_named():
    result = run({"x": "3*sin(6*t)"}, {"controller.R": 0.001})
    assert "reference of x moves faster than the limits allow" in result.summary["warnings"][0]


def test_the_cart_gives_up_its_terminal_set_and_its_certificate():
    result = etmpc.run("cart", ["reference.x1=[[0, 0], [4, 0.3]]"], in_process=True, out="out", report=False)
    assert not result.summary["certificate"]["holds"]
    assert "the reference moves" in " ".join(result.design["notes"])
    assert result.x[-1] == pytest.approx([0.3, 0], abs=0.01)
    etmpc.run("out", in_process=True, out="again", report=False)
    assert record_of("again") == record_of("out")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["figure_eight", "tanks"])
def test_the_bundled_examples(name):
    result = etmpc.run(name)
    periodic = etmpc.run(name, {"trigger.kind": "periodic"}, in_process=True)
    assert result.summary["warnings"] == []
    assert packets(result) < packets(periodic) / 4
    assert result.summary["cost"] < 1.25 * periodic.summary["cost"]
    errors = np.array(
        [result.trajectory[key] - result.trajectory[f"ref_{key}"] for key in result.summary["tracking_error"]]
    )
    if name == "figure_eight":
        assert np.sqrt((errors**2).sum(axis=0).mean()) < 0.015 * 4
    else:
        noise, learning_the_leak = 0.1, slice(100, 150)
        assert np.abs(errors[:, learning_the_leak].mean(axis=1)).max() < 2 * noise
        for settled in (slice(350, 450), slice(650, 750), slice(1000, None)):
            assert np.abs(errors[:, settled].mean(axis=1)).max() < noise / 2


@pytest.mark.parametrize("preset", [slow("paper"), "lean"])
def test_no_runner_shows_without_preview_from_a_file(preset, processes):
    Path("path.csv").write_text("t,x1\n" + "".join(f"{t / 4},{np.sin(t / 8) / 3}\n" for t in range(60)))
    settings = [
        'reference.x1={file = "path.csv"}',
        "controller.preview=false",
        f"scheme.preset={preset}",
        "network.loss=0.1",
    ]
    settings += ["trigger.level=0.01", "sensor.outputs=['x1']", "sensor.noise=0.002"]
    nodes = processes.nodes([*settings, *addresses(free_port(), free_port())])
    for node in nodes.values():
        node.ends()
    Path("path.csv").unlink()
    for block in (1, 50):
        etmpc.run("out", {"run.block": block}, in_process=True, out=f"block{block}", report=False)
        assert record_of(f"block{block}") == record_of("out")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("reference.x3=1", "reference.x3 is no state, input or expression; known: x1, x2, u"),
        ("reference.x1=sin(x2)", "reference.x1: unknown name 'x2'"),
        ("reference.x1=sqrt(5 - t)", "reference.x1 is not finite at t = 5.01"),
        ("reference.x1=[[1, 0.2]]", "put one in front for t = 0"),
        ("reference.x1=[[0, 0], [2, 1], [2, 0]]", "times must increase"),
        ("reference.x1=[0, 1]", "must be a number, an equation in t, steps"),
        ("reference.x1=true", "must be a number, an equation in t, steps"),
        ("reference.x1=path.csv", 'for a recording, write {file = "path.csv"'),
        ('reference.x1={file = "missing.csv"}', "cannot read"),
        ('reference.x1={file = "path.csv", colum = "a"}', "did you mean 'column'"),
        ('reference.x1={file = "path.csv", column = "b"}', "path.csv: there is no column 'b'"),
    ],
)
def test_bad_references(setting, message, cli):
    Path("path.csv").write_text("t,a\n0,0\n")
    status, _, errors = cli("run", *sets(setting))
    assert status == 2
    assert message in errors


@pytest.mark.parametrize(("keys", "said"), [({}, 'add column = "x1"'), ({"column": "t"}, "has the times")])
def test_a_recording_gives_no_other_variables_column_in_silence(keys, said):
    Path("path.csv").write_text("t,x1\n0,0\n1,0.1\n")
    with pytest.raises(etmpc.InputError, match=said):
        etmpc.load("cart", {"reference.x2": {"file": "path.csv"} | keys})
