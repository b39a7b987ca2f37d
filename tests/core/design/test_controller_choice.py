"""Which controllers get a search for their threshold."""

import pytest

from etmpc.core.design.controller_choice import shortlist
from etmpc.core.design.tuning.performance import Performance


def periodic(cost, failures=0, controlled_badly=False):
    return Performance(cost, 1.0, 1.0, 0, True, failures, controlled_badly, False)


@pytest.mark.parametrize(
    ("controllers", "expected"),
    [
        ([periodic(1.01), periodic(1.0)], [0, 1]),
        ([periodic(1.03), periodic(1.0)], [1]),
        ([periodic(0.9, failures=1), periodic(1.0)], [1]),
        ([periodic(1.0, failures=1), periodic(1.01, failures=2)], [0, 1]),
    ],
)
def test_a_controller_is_dropped_for_its_cost_or_for_failed_solves_that_another_avoids(controllers, expected):
    assert shortlist(controllers) == expected


def test_failed_solves_are_put_up_with_if_the_other_controller_loses_control():
    failing, lost = periodic(1.0, failures=1), periodic(5.0, controlled_badly=True)
    assert shortlist([failing, lost]) == [0]
    assert shortlist([lost, failing]) == [1]
