"""Residuals at many sigma points, one in each vector lane. The twin is the solver's `Engine.residuals`."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torchkf.kernels.codegen.buffers import Buffer
from torchkf.kernels.codegen.elementary import exp, phasor
from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import Value
from torchkf.radio.kernels.spectra import Complex, ComplexRows, vectors


@dataclass(frozen=True)
class ResidualKernel:
    """For the elements from "start" up to "stop", writes "residuals" (point, element, baseline, 2) of type ``real``.

    A station's Jones factor is the exponential of its "values" (station, slope, point) times the "slopes" (slope,
    element), and with ``screen`` of i "tec" (station, direction, point) times the "dispersion" (element,). The
    residuals are multiplied by "root" (baseline, element). The other tensors are as for `Fit`.
    """

    screen: bool
    real: str

    def __call__(self, space: Space) -> None:
        width, baselines, start = space.vector.width, space.argument("baselines"), space.argument("start")
        stop = space.argument("stop")
        with space.code.at_entry():
            length = 2 * baselines
        by_baseline, by_point = space.matrix(length, width), space.matrix(width, length)
        for element in space.code.loop(start, stop):
            for point, left in vectors(space, space.argument("points")):
                jones = self._jones(space, element, point, left)
                for baseline in space.code.loop(0, baselines):
                    for k, part in enumerate(self._residual(space, jones, baseline, element)):
                        by_baseline.row(2 * baseline + k).set(part)
                by_point.set_transposed(by_baseline)
                for lane in space.range(left.at_most(width)):
                    row = ((point + lane) * (stop - start) + element - start) * length
                    for column, rest in vectors(space, length):
                        address = space.code.address(by_point.storage, by_point.position(lane, column))
                        Buffer(space, "residuals", self.real).store(
                            row + column, rest, space.code.load(space.vector, address)
                        )

    def _jones(self, space: Space, element: Value, point: Value, left: Value) -> ComplexRows:
        """A row for each station and direction."""
        stations, directions, count = (space.argument(name) for name in ("stations", "directions", "slope_count"))
        points, elements, slopes = space.argument("points"), space.argument("elements"), Buffer(space, "slopes")
        with space.code.at_entry():
            rows = stations * directions
        jones = ComplexRows(space, rows, space.vector.width)
        for station in space.range(stations):
            logarithm = [space.code.variable(space.vector, 0.0) for _ in range(2)]
            for j in space.range(count):
                (value,) = Buffer(space, "values").load((station * count + j) * points + point, left)
                for k, part in enumerate(logarithm):
                    part.set(part.get() + value * slopes[2 * (j * elements + element) + k])
            size = exp(logarithm[0].get().at_least(-700.0).at_most(700.0))
            for direction in space.range(directions):
                row, phase = station * directions + direction, logarithm[1].get()
                if self.screen:
                    phase += (
                        Buffer(space, "tec").load(row * points + point, left)[0] * Buffer(space, "dispersion")[element]
                    )
                jones[row, 0] = Complex(*phasor(phase * (1 / math.tau))) * size
        return jones

    def _residual(self, space: Space, jones: ComplexRows, baseline: Value, element: Value) -> Complex:
        directions, elements = space.argument("directions"), space.argument("elements")
        first, second = (Buffer(space, name, "i64")[baseline] * directions for name in ("first", "second"))

        def number(name: str, row: Value) -> Complex:
            return Complex(*(Buffer(space, name, "float")[2 * (row * elements + element) + k] for k in range(2)))

        residual = [space.code.variable(space.vector, part) for part in number("data", baseline)]
        for direction in space.range(directions):
            model = jones[first + direction, 0].times_conjugate(jones[second + direction, 0])
            model = model * number("model", baseline * directions + direction) if self.screen else model
            for total, part in zip(residual, model, strict=True):
                total.set(total.get() - part)
        return (
            Complex(*(total.get() for total in residual))
            * Buffer(space, "root", "float")[baseline * elements + element]
        )
