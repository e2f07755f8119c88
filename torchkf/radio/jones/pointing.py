"""Pointing errors seen through the Westerbork beam (Tasse 2014, eqs. 36 and 37)."""

import math

from torch import Tensor

from torchkf.radio.frame import Frame
from torchkf.radio.jones.term import JonesTerm, Quantity, Values

_EDGE = 1.0881  # the beam is flat beyond this argument of the cosine


class Pointing(JonesTerm):
    """cos^3(min(width x nu / GHz x r, 1.0881)), r being the angle from the beam's centre in radians.

    ``pointing`` (..., station, 2) is that centre's offset in l and m from the phase centre, radians.
    """

    direction_dependent = True

    def __init__(self, *, width: float = 65.0, sigma: float = math.radians(5 / 60)) -> None:
        super().__init__()
        self.width = width
        self.quantities = (Quantity("pointing", sigma, labels=("l", "m"), axis="offset"),)

    def forward(self, values: Values, frame: Frame) -> Tensor:
        offset = frame.directions.lmn[:, :2] - values["pointing"][..., None, :]
        # The small term keeps the gradient finite for a source on the axis.
        angle = (offset.square().sum(-1, keepdim=True) + 1e-24).sqrt()
        return (angle * (self.width / 1e9 * frame.frequencies)).clamp_max(_EDGE).cos() ** 3
