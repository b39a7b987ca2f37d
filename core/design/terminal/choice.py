"""What a search for the terminal set returns."""

from typing import NamedTuple

from ..certificate.sampled_constants import Region
from ..certificate.sharp import DesignParameters


class ParameterChoice(NamedTuple):
    """Values for the five parameters, whose certificates are still to be checked."""

    region: Region  # it holds κ, and so P
    parameters: DesignParameters  # ε, α, M and the trigger's threshold
    bound: float  # the disturbance bound that they are meant for
    notes: tuple[str, ...] = ()
