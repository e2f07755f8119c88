"""The measurement operator R(h(x)), with the Tikhonov term as extra measurements (Tasse 2014, section 3)."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf.models.information import Information, StructuredObservation
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.jones.algebra import to_correlations
from torchkf.radio.paper.representations import REPRESENTATIONS
from torchkf.radio.state import StateLayout
from torchkf.visibilities.data import Visibilities

_PREDICTED_AT_ONCE = 1 << 18  # visibilities; about what stays in the cache
_ROWS_AT_ONCE = 1 << 11


class RepresentedVisibilities(StructuredObservation):
    """One step's `Visibilities` in a chosen representation, for the unscented or the extended filter.

    Args:
        equation: the measurement equation h.
        layout: how the state holds its values.
        noise: a visibility's complex noise variance times its weight.
        representation: a key of `REPRESENTATIONS`.
        regularisation: gamma of eq. 24. Each step also observes the state to be zero, with the prior's
            standard deviation over gamma.
    """

    def __init__(
        self,
        equation: MeasurementEquation,
        layout: StateLayout,
        *,
        noise: float,
        representation: str = "visibility",
        regularisation: float = 0.0,
    ) -> None:
        super().__init__()
        if representation not in REPRESENTATIONS:
            raise InputError(f"unknown representation '{representation}'; choose from {', '.join(REPRESENTATIONS)}")
        if not 0 <= regularisation < math.inf or not 0 < noise < math.inf:
            raise InputError(
                f"regularisation must be zero or more and noise positive, not {regularisation} and {noise}"
            )
        baselines, channels, _ = equation.observation.shape
        check_memory(
            64 * layout.size * baselines * channels, "the paper's filter", "use fewer channels, or the default"
        )
        self.equation, self.layout, self.noise, self.regularisation = equation, layout, noise, regularisation
        self.representation = REPRESENTATIONS[representation](equation.observation.frequencies)
        self._parallel = layout.station.new_tensor([row == column for row, column in equation.observation.hands])
        self._states_at_once = max(1, _PREDICTED_AT_ONCE // (baselines * channels))

    def residuals(self, points: Tensor, y: Visibilities) -> Iterator[Tensor]:
        """Whitened residuals (point, chunk). The noise of a representation is taken at the first point, the mean."""
        residual = self._whitened(points[0], y)
        for chunk in torch.cat([residual(some) for some in points.split(self._states_at_once)]).split(
            _ROWS_AT_ONCE, -1
        ):
            yield chunk.to(points.dtype)
        if self.regularisation:
            yield -points * self._pull

    def information(self, state: Tensor, y: Visibilities) -> Information:
        """The information in the same residuals, linearised at ``state`` (n,)."""
        residual = self._whitened(state, y)
        directions = torch.eye(len(state), dtype=state.dtype, device=state.device)
        slopes = torch.vmap(
            lambda along: torch.func.jvp(residual, (state,), (along,))[1], chunk_size=self._states_at_once
        )
        values = residual(state).to(state.dtype)
        terms = Information.from_whitened(-slopes(directions).mT.to(state.dtype), values)
        terms = terms._replace(count=values.count_nonzero())
        if self.regularisation:
            terms += Information.from_whitened(torch.diag(self._pull), -state * self._pull)
        return terms

    @property
    def _pull(self) -> Tensor:
        return self.regularisation / self.layout.sigma

    def _whitened(self, centre: Tensor, y: Visibilities) -> Callable[[Tensor], Tensor]:
        """The function from states (..., n) to (R(y) - R(h(state))) / sigma (..., m)."""
        equation, represent = self.equation, self.representation
        frame, hands = equation.frame(y.uvw, y.time), equation.observation.hands
        scalar = equation.packed(self.layout.unpack(centre), frame, y.model).shape[-1] == 1

        def predict(state: Tensor) -> Tensor:
            packed = equation.packed(self.layout.unpack(state), frame, y.model)
            return (packed if scalar else to_correlations(packed, hands)).mT

        data, precision = y.data.to(equation.dtype), (y.weight.double() * (2 / self.noise)).to(equation.dtype.to_real())
        if scalar:
            # The parallel hands then share one model and the cross hands have none, so one weighted mean holds it all.
            precision = precision * self._parallel
            total = precision.sum(-1, keepdim=True)
            data, precision = (data * (precision / total.where(total > 0, 1))).sum(-1, keepdim=True), total
        precision = precision.mT
        model = predict(centre)
        expected, scale = represent.mean(model, precision), represent.precision(model, precision).sqrt()
        innovation = represent.subtract(represent.measure(data.mT, precision), expected)

        def residual(state: Tensor) -> Tensor:
            # Measured from the centre, so that phases on either side of the data wrap alike.
            change = represent.subtract(represent.mean(predict(state), precision), expected)
            return ((innovation - change) * scale).flatten(-3)

        return residual
