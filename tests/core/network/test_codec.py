import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from etmpc.core.network.codec import decode, encode
from etmpc.core.network.messages import Message, Plan, Rejected, pack

RUN = b"12345678"
PLAN = Plan(3, 120, 5, pack(np.linspace(-1, 1, 40)), "solved", 0.25, 0.001, [2, 3], 1.5)
ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=9),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3) | st.integers(0, 3), inner, max_size=3)
    ),
    max_leaves=6,
)


def outcome(data):
    try:
        return decode(data, RUN)
    except Rejected as rejection:
        return rejection.kind


def test_a_plan_survives_the_trip():
    assert outcome(encode(PLAN, RUN)) == PLAN


@given(st.binary(max_size=200) | ANYTHING.map(msgpack.packb))
def test_arbitrary_bytes_are_rejected(data):
    assert outcome(data) == "malformed"


@given(st.integers(0, 450), st.binary(min_size=1, max_size=4), st.integers(0, 4))
def test_a_damaged_plan_is_a_message_or_rejected(position, inserted, removed):
    data = encode(PLAN, RUN)
    assert isinstance(outcome(data[:position] + inserted + data[position + removed :]), Message | str)


@given(st.sampled_from(["v", "run", "type", "extra", *Plan.__struct_fields__]), ANYTHING)
def test_what_passes_has_the_right_types(key, value):
    plan = outcome(msgpack.packb(msgpack.unpackb(encode(PLAN, RUN)) | {key: value}))
    if isinstance(plan, Plan):
        assert all(type(count) is int and count >= 0 for count in (plan.seq, plan.tick, plan.hold - 1, *plan.lead))
        assert np.isfinite([plan.cost, plan.seconds, plan.age]).all()
        assert isinstance(plan.u, bytes)
    else:
        assert plan in ("malformed", "version", "stale")


@pytest.mark.parametrize(
    ("data", "kind"),
    [
        (encode(PLAN, b"otherrun"), "stale"),
        (msgpack.packb({"v": 2, "type": "plan"}), "version"),
        (b"\x91" * 100_000, "malformed"),
        (b"\xdd\xff\xff\xff\xff", "malformed"),
        (bytes(2**23 + 1), "oversized"),
    ],
    ids=range(5),
)
def test_why_it_was_rejected(data, kind):
    assert outcome(data) == kind
