"""Cross-covariances, a fixed lag and posterior samples of a linear model on the compiled kernels."""

from __future__ import annotations

import torch
from torch import Tensor

from torchkf.filters.compiled import eligibility
from torchkf.filters.compiled.complex_values import as_real, complex_covariances, complex_vectors
from torchkf.filters.compiled.eligibility import Declined
from torchkf.filters.compiled.linear import laid_out, named_inputs
from torchkf.filters.compiled.operands import noise_factors, square_factor
from torchkf.filters.loop import Tail
from torchkf.filters.ragged import standing_system
from torchkf.filters.smoothing import Wanted
from torchkf.filters.stepper import Stepper
from torchkf.linalg.basics import hermitian, standard_normal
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
    measurement, steps = stepper.measurement(y), y.shape[-2]
    eligibility.check_linear("sqrt", y, belief.spread.size, woodbury=measurement.noise.is_tall)
    system = linear_system(stepper.evolution, measurement, start, steps, noise_factors)
    if (active := stepper.schedule.active) is not None:
        system = standing_system(system, active.narrow(-1, start + 1, steps - start - 1))
    operands = system, y.narrow(-2, start, steps - start), belief.mean, square_factor(belief.spread)
    if y.is_complex():
        operands = as_real(*operands, factored=True)
    eligibility.check_linear("sqrt", operands[1], n := operands[2].shape[-1], woodbury=measurement.noise.is_tall)
    inputs = named_inputs(*operands)
    if eligibility.need_gradient(inputs.values()):
        raise Declined("no kernel gives the gradient of cross-covariances, a fixed lag or samples")
    layout, gaps = laid_out(inputs, (wanted.samples,) if wanted.samples else ())

    from torchkf.filters.compiled.smoothing_job import SmoothingJob  # brings in LLVM

    if wanted.samples:
        inputs["normal_inputs"] = standard_normal((*layout.batch, steps, n), inputs["y"], wanted.generator)
    with torch.no_grad():
        outputs = SmoothingJob(layout, inputs, wanted, gaps=gaps).results()
    mean, total = outputs["smoothed_mean"], outputs["log_likelihood"]
    if belief.mean.is_complex():
        mean = complex_vectors(mean)
        outputs = {name: complex_covariances(x) for name, x in outputs.items() if name.endswith("cov")}
        outputs |= {name: hermitian(x) for name, x in outputs.items() if name == "smoothed_cov"}
    if wanted.samples:
        return Tail(None, total.select(0, 0), extra=mean)
    cross = outputs["cross_cov"].narrow(-3, 1, steps - start - 1) if wanted.cross_cov else None
    return Tail(Gaussian.of(mean, Dense(outputs["smoothed_cov"]), None, belief.memory), total, extra=cross)
