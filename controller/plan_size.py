"""Keeping a plan within `scheme.max_bytes`: it ends earlier, and the sensor then samples before that end."""

from collections.abc import Callable

from ..core.errors import InputError
from ..core.model.schedule import Schedule


def longest_that_fits(new: Schedule, size_with: Callable[[Schedule], int], max_bytes: int) -> Schedule:
    """As many of the new rows as fit, by bisection. `size_with` gives the bytes of the plan that has them."""
    if size_with(new) <= max_bytes:
        return new

    def first(count: int) -> Schedule:
        return Schedule(new.start, new.holds[:count], new.rows[:count])

    fitting, too_many = 1, len(new.rows)
    if (least := size_with(first(1))) > max_bytes:
        raise InputError(
            f"scheme.max_bytes = {max_bytes} is too small: the plan from tick {new.start} takes {least} bytes with a "
            'single new input. Allow more, or use scheme.encoding = "packed" and a shorter delay compensation'
        )
    while too_many - fitting > 1:
        middle = (fitting + too_many) // 2
        if size_with(first(middle)) <= max_bytes:
            fitting = middle
        else:
            too_many = middle
    return first(fitting)
