"""A first bandpass from raw data, with no help from the tracker, which cannot lock until it has one.

A sample of steps is fitted with a gain for each bin of time and a response for each channel, in turn.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchkf.radio.solver.constant.band import segments_of
from torchkf.radio.solver.constant.bandpass import Bandpass, fit_bandpass
from torchkf.radio.solver.constant.baselines import BaselineSums, quotient
from torchkf.radio.solver.constant.fringes import bin_lengths, binned, search_delays
from torchkf.radio.solver.constant.levels import Levels, measure_levels, outliers, whitened
from torchkf.radio.solver.constant.ratios import Ratios, baselines_of
from torchkf.radio.solver.evidence.snapshot import power
from torchkf.radio.solver.evidence.sums import NOISE_FLOOR
from torchkf.visibilities.data import Observation

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 12
_FALLING = 0.85  # of the last round's noise, below which another round is worth while
_SPARE = 12  # data beyond a free bandpass's parameters, from which the noise can be measured
_GAIN_COST = 2.0  # the chi-square that a free gain must gain, as in Akaike's criterion
_FEEBLE = 0.05  # of the signal-to-noise ratio in a feed's best segment, or of the usual feed's
_ALIKE = 0.2  # of the usual feed's signal-to-noise ratio squared
_CURVED = 0.3  # the span of ln(frequency) from which a field's spectrum gets a curvature


class Start:
    """Fits the sample when it is made.

    Args:
        runs: the data over the uncorrupted model.
        unknown: the fields whose spectrum is fitted, against that of the others.
        robust: whether outliers are left out.

    Attributes:
        bandpass: apart from a factor for each feed, which the gains hold.
        levels: the noise.
        spectra: for each field, the factor (channel,) on its model.
        count: the number of data.
        silent: (station, segment, hand) where there are data but no signal.
    """

    bandpass: Bandpass
    levels: Levels

    def __init__(
        self, runs: Sequence[Ratios], observation: Observation, *, unknown: Sequence[int] = (), robust: bool = True
    ) -> None:
        self._given, self._unknown, self._robust = runs, unknown, robust
        self._baselines, self._frequencies = baselines_of(observation), observation.frequencies
        self.spectra = {run.field: torch.ones_like(self._frequencies, dtype=torch.float32) for run in runs}
        self._runs = [self._gated(run, run.weight * power(run.values)) for run in runs]
        self.count = sum(int(run.weight.count_nonzero()) for run in runs)
        self._floor = (
            NOISE_FLOOR * sum(float((run.weight * power(run.values)).sum()) for run in self._runs) / self.count
        )
        self._begin(observation)
        for number in range(1, _MOST_ROUNDS + 1):
            weighting = self.levels.weighting
            self._fit_gains(self.bandpass.values, weighting / self.levels.sharing)
            sums = self._sums(weighting)
            self.bandpass = fit_bandpass(sums, self.bandpass, self._baselines, self.levels)
            shares = quotient(self.bandpass.freedom.sum(0), self.bandpass.precision.sign().sum(0))
            self._measure(self.bandpass.values, sums, float((shares * self._baselines.freedom(sums.weight)).sum()))
            # While a bandpass is too smooth, its own error passes for noise, which keeps the next one too smooth.
            if number >= _FEWEST_ROUNDS and (weighting / self.levels.weighting).median() > _FALLING:
                break
        self.silent = self._silent()

    def residuals(self) -> list[Ratios]:
        """The sample over the fitted model, with weights that are inverse variances."""
        self._fit_gains(self.bandpass.values, self.levels.weighting / self.levels.sharing)
        usable = self._baselines.product(self.bandpass.by_channel(~self.silent).float()) * self.levels.weighting
        models = zip(self._runs, self._models(self.bandpass.values), strict=True)
        return [replace(run, weight=run.weight * usable[:, None]).over(model) for run, model in models]

    @property
    def unexplained(self) -> float:
        """The power that the fit leaves beyond the noise, over that of the data."""
        return float(self.levels.excess.mean()) * NOISE_FLOOR / self._floor

    def first_response(self) -> Bandpass:
        """The bandpass times each feed's first gain, so that data divided by it start near their model."""
        gains = torch.cat(self._gains, 1)
        strength = power(gains)
        first = (strength > strength.mean(1, keepdim=True) / 4).byte().argmax(1, keepdim=True)
        gains = gains.gather(1, first)
        usual = gains.abs().amax(0)  # 0 for a hand that has no data
        return self.bandpass.times(gains.where(power(gains) > 0, usual.where(usual > 0, 1)))

    def _begin(self, observation: Observation) -> None:
        """Delays; gains from the strongest segment; then a factor for each segment, and the noise."""
        segments = segments_of(self._frequencies, observation.channel_windows)
        found = [search_delays(self._runs, segment, self._baselines) for segment in segments]
        delays = torch.stack([delay for delay, _ in found], 1)
        self.bandpass = Bandpass.flat(segments, delays)
        chosen = torch.zeros_like(self.bandpass.precision[0])
        chosen[segments[max(range(len(found)), key=lambda number: found[number][1])].channels] = 1
        # A station that has no data in the strongest segment must still get a gain.
        weighting = chosen + 1e-3
        for _ in range(2 if len(segments) > 1 else 1):
            self._fit_gains(self.bandpass.values, weighting, free=True)
            sums, turned = self._sums(1.0), self._baselines.product(Bandpass.flat(segments, delays).values)
            joined = BaselineSums(*map(self.bandpass.by_segment, (sums.cross * turned.conj(), sums.weight)))
            factors = self._baselines.factorise(joined, torch.ones_like(delays, dtype=torch.complex64))[0]
            self.bandpass, weighting = Bandpass.flat(segments, delays, factors), chosen * 0 + 1
        values, freedom = self.bandpass.values, float(self._baselines.freedom(sums.weight).sum())
        if self.count - freedom - self._gain_freedom > max(_SPARE, 0.1 * self.count):
            self._measure(self._baselines.factorise(sums, values)[0], sums, freedom)
        else:
            self._measure(values, sums, 0)

    def _fit_gains(self, response: Tensor, weighting: Tensor, *, free: bool = False) -> None:
        """The gains (station, step, hand) of each run, in the bins that the evidence prefers, or else ``free``."""
        product = self._baselines.product(response)
        against, strength = (product.conj() * weighting)[:, None], (power(product) * weighting)[:, None]
        self._gains, self._bins, self._gain_freedom = [], 0, 0.0
        for run in self._runs:
            spectrum = self.spectra[run.field][:, None]
            weight = run.weight * spectrum
            cross, weight = (run.values * weight).mul_(against).sum(2), (weight * spectrum).mul_(strength).sum(2)
            lengths = [1] if free else bin_lengths(run.steps)
            trials = [BaselineSums(binned(cross, length), binned(weight, length)) for length in lengths]
            sums = BaselineSums(torch.cat([x.cross for x in trials], 1), torch.cat([x.weight for x in trials], 1))
            gains, _, precision = self._baselines.factorise(sums)
            worth = sums.explained(self._baselines.product(gains)).double().sum((0, 2))
            worth, sizes = worth - _GAIN_COST * precision.sign().sum((0, 2)), [x.cross.shape[1] for x in trials]
            best = int(torch.stack([part.sum() for part in worth.split(sizes)]).argmax())
            self._gains.append(gains.split(sizes, 1)[best].repeat_interleave(lengths[best], 1)[:, : run.steps])
            self._bins = self._bins + precision.split(sizes, 1)[best].sign().sum(1)
            self._gain_freedom += float(self._baselines.freedom(trials[best].weight).sum())

    def _sums(self, weighting: Tensor | float) -> BaselineSums:
        """Over time, with the gains and the fields' spectra in the model."""
        fields: dict[int, BaselineSums] = {}
        for run, gains in zip(self._runs, self._gains, strict=True):
            product = self._baselines.product(gains)[:, :, None]
            cross, weight = (run.values * run.weight).mul_(product.conj()).sum(1), (run.weight * power(product)).sum(1)
            sums = BaselineSums(cross.mul_(weighting), weight.mul_(weighting))
            fields[run.field] = fields[run.field] + sums if run.field in fields else sums
        if len(fields) == 1:
            return next(iter(fields.values()))
        self._fit_spectra(fields)
        spectra = ((sums, self.spectra[field][:, None]) for field, sums in fields.items())
        first, *rest = (BaselineSums(sums.cross * factor, sums.weight * factor**2) for sums, factor in spectra)
        return sum(rest, first)

    def _fit_spectra(self, fields: dict[int, BaselineSums]) -> None:
        """A power law for each unknown field, from the ratio of its amplitudes to those of the known ones."""
        product, logarithm = self._baselines.product(self.bandpass.values), self._frequencies.log()
        span = float(logarithm.max() - logarithm.min())
        powers = torch.arange(3 if span > _CURVED else 2, device=logarithm.device)
        basis = (logarithm - logarithm.mean())[:, None] ** powers
        measured = {
            field: torch.stack([(sums.cross * product.conj()).real, sums.weight * power(product)]).sum((1, 3)).double()
            for field, sums in fields.items()
        }
        known = [values for field, values in measured.items() if field not in self._unknown]
        for field in set(self._unknown) & set(fields) if known else ():
            (cross, weight), (standard, certainty) = measured[field], torch.stack(known).sum(0)
            errors = weight / cross**2 + certainty / standard**2
            ratio = (cross / weight * certainty / standard).log()
            precision = errors.reciprocal().where(ratio.isfinite(), 0).nan_to_num(0.0)
            # The prior allows spectral indices of a few, so that a narrow band cannot ask for a wild one.
            normal = basis.T @ (basis * precision[:, None]) + torch.diag(0.25 * powers + 1e-12)
            shape = torch.linalg.solve(normal, basis.T @ (precision * ratio.nan_to_num(0.0, 0.0, 0.0)))
            self.spectra[field] = (basis[:, 1:] @ shape[1:]).exp().float()

    def _models(self, response: Tensor) -> Iterator[Tensor]:
        product = self._baselines.product(response)[:, None]
        for run, gains in zip(self._runs, self._gains, strict=True):
            yield (self._baselines.product(gains)[:, :, None] * self.spectra[run.field][:, None]).mul_(product)

    def _measure(self, response: Tensor, sums: BaselineSums, freedom: float) -> None:
        """Gate the sample afresh, and measure the noise on what is left by a fit of this ``freedom`` to ``sums``."""

        # A baseline that weighs more is fitted more closely, and must not seem the quieter for it.
        counts = sum(run.weight.sign().sum((1, 2)) for run in self._runs)
        leverage = self._baselines.leverage((sums.weight * power(self._baselines.product(response))).sum(1))
        fitted = quotient((freedom + self._gain_freedom) * leverage / leverage.sum(), torch.as_tensor(counts))
        restoring = (1 - fitted.nan_to_num(0.0).clamp(0, 0.9)).rsqrt()[:, None, None]

        def residuals() -> Iterator[tuple[Tensor, Tensor]]:
            for number, (run, model) in enumerate(zip(self._given, self._models(response), strict=True)):
                white = whitened((run.values - model).mul_(model.sgn().conj()), run.weight)
                self._runs[number] = self._gated(run, power(white))
                yield white.mul_(self._runs[number].weight.sign()).mul_(restoring), (power(model) * run.weight).sqrt_()

        self.levels = measure_levels(residuals(), self._baselines, self._floor)

    def _gated(self, run: Ratios, squares: Tensor) -> Ratios:
        if not self._robust or not (found := outliers(squares, self._baselines)).any():
            return run
        return replace(run, weight=run.weight.masked_fill(found, 0))

    def _silent(self) -> Tensor:
        """A fit to noise alone explains up to twice as much chi-square as it has parameters."""
        bandpass = self.bandpass
        explained, freedom = bandpass.by_segment(bandpass.explained), bandpass.by_segment(bandpass.freedom)
        whole, parameters = explained.sum(1), freedom.sum(1) + self._bins
        # A feed that is much like the others is not called dead just because there are few data.
        counts = self._baselines.gather(torch.stack([run.weight.sign().sum((1, 2)) for run in self._runs]).sum(0))
        strength = (whole - 2 * parameters) / counts
        usual = strength.where(counts > 0, torch.nan).nanquantile(0.6)
        alike = (strength > _ALIKE * usual) & (whole > 2 * parameters + 5)
        heard = alike | (whole > (3 * parameters + 20) * torch.where(strength < _FEEBLE**2 * usual, 2, 1))
        # Among many windows noise passes the lower bar often, so one that is far below the best must clear a higher.
        each = quotient(explained, bandpass.by_segment(bandpass.precision.sign()))
        feeble = _FEEBLE**2 * each.amax(1, keepdim=True) > each
        heard = heard[:, None] & (explained > torch.where(feeble, 4 * freedom + 25, 2 * freedom + 5))
        silent = ~heard & (bandpass.by_segment(bandpass.precision) > 0)
        # With no signal anywhere it is the model that is at fault, and the verdict will say so.
        return silent if int(heard.flatten(1).any(1).sum()) >= 2 else torch.zeros_like(silent)
