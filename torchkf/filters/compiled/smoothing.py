"""Cross-covariances, a fixed lag and posterior samples of a linear model on the compiled kernels."""

from __future__ import annotations

import torch
from torch import Tensor

from torchkf.filters.compiled import eligibility
from torchkf.filters.compiled.eligibility import Declined
from torchkf.filters.compiled.linear import laid_out, named_inputs
from torchkf.filters.compiled.operands import noise_factors, square_factor
from torchkf.filters.loop import Tail
from torchkf.filters.smoothing import Wanted
from torchkf.filters.stepper import Stepper
from torchkf.linalg.basics import standard_normal
from torchkf.linalg.covariance import Dense
from torchkf.models.bound import linear_system
from torchkf.models.gaussian import Gaussian


def backward_kernel(y: Tensor, wanted: Wanted, stepper: Stepper, belief: Gaussian, start: int) -> Tail:
    """The rest of the pass, or `Declined`. The cross-covariances or the samples are the tail's ``extra``.

    These kernels work on factors whatever the filter's form, which changes nothing but the round-off.
    """
    if start and not wanted.cross_cov:
        raise Declined("a fixed lag or samples reach back into the wide or diffuse start")
    if wanted.lag == 0:
        raise Declined("a lag of 0 is the filter, which has a kernel of its own")
    if stepper.form.name in ("svd", "information"):
        raise Declined(f"no kernel works in the {stepper.form.name} form")
    measurement, (steps, _), n = stepper.measurement(y), y.shape[-2:], belief.spread.size
    eligibility.check_linear("sqrt", y, n, woodbury=measurement.noise.is_tall)
    system = linear_system(stepper.evolution, measurement, start, steps, noise_factors)
    inputs = named_inputs(system, y.narrow(-2, start, steps - start), belief.mean, square_factor(belief.spread))
    if eligibility.need_gradient(inputs.values()):
        raise Declined("no kernel gives the gradient of cross-covariances, a fixed lag or samples")
    layout, gaps = laid_out(inputs, (wanted.samples,) if wanted.samples else ())

    from torchkf.filters.compiled.smoothing_job import SmoothingJob  # brings in LLVM

    if wanted.samples:
        inputs["normal_inputs"] = standard_normal((*layout.batch, steps, n), y, wanted.generator)
    with torch.no_grad():
        outputs = SmoothingJob(layout, inputs, wanted, gaps=gaps).results()
    mean, total = outputs["smoothed_mean"], outputs["log_likelihood"]
    if wanted.samples:
        return Tail(None, total.select(0, 0), extra=mean)
    cross = outputs["cross_cov"].narrow(-3, 1, steps - start - 1) if wanted.cross_cov else None
    return Tail(Gaussian.of(mean, Dense(outputs["smoothed_cov"]), None, belief.memory), total, extra=cross)
