"""The paths that take the rest of a sequence in one piece: the compiled kernels and the parallel scan."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.filters.compiled import eligibility
from torchkf.filters.compiled.complex_values import as_complex, as_real
from torchkf.filters.compiled.derivatives import Outputs
from torchkf.filters.compiled.eligibility import Declined
from torchkf.filters.compiled.factor_gradients import with_borrowed_gradients
from torchkf.filters.compiled.linear import run_linear
from torchkf.filters.compiled.operands import noise_factors, noise_matrices, square_factor
from torchkf.filters.compiled.smoothing import backward_kernel
from torchkf.filters.compiled.twins import linear_twin, plain_twin
from torchkf.filters.explain import announce
from torchkf.filters.linearisation import SigmaPoints
from torchkf.filters.loop import Mode, Tail
from torchkf.filters.parallel import run_parallel
from torchkf.filters.ragged import vectors_at_ends
from torchkf.filters.readings import find_gaps
from torchkf.filters.stepper import Stepper
from torchkf.filters.strain import can_be_joined
from torchkf.linalg.basics import joint_shape
from torchkf.linalg.constants import constant
from torchkf.linalg.covariance import Dense, Factor
from torchkf.linalg.tracing import has_values, is_captured
from torchkf.models.bound import linear_system
from torchkf.models.checks import is_finite
from torchkf.models.gaussian import Gaussian
from torchkf.models.linear_system import LinearSystem
from torchkf.models.manifold import dimension

_CANNOT_JOIN = "the covariance after the wide or diffuse start is too nearly singular to smooth back through"


def _is_linear(stepper: Stepper, y: Tensor) -> bool:
    """Whether the model is matrices alone, and nothing in a step depends on earlier data except through the belief."""
    if stepper.structured or stepper.method.robust is not None or stepper.model.recurrent_parts():
        return False
    return stepper.evolution.is_linear and stepper.measurement(y).is_linear


def through_kernel(y: Tensor, mode: Mode, stepper: Stepper, belief: Gaussian, start: int) -> Tail | None:
    """The compiled kernel's result, if one applies.

    The loop takes over from a breakdown or an infinite datum, to mend or explain it.
    """
    if eligibility.torch_is_watching():
        announce("plain", start, "a torch.func transform, a tracer or a dispatch mode must see every operation")
        return None
    try:
        if stepper.structured:
            raise Declined("a structured observation sums its own information at each step")
        if not (has_values(y) or (type(y) is Tensor and is_captured(y))):
            raise Declined("y is not an ordinary tensor")
        if start + 1 == y.shape[-2]:
            raise Declined("only one step is left for it")
        if mode == "smooth" and start and not can_be_joined(belief.spread):
            raise Declined(_CANNOT_JOIN)
        linear = _is_linear(stepper, y)
        if belief.flat is not None and stepper.wanted is not None:
            raise Declined("a diffuse state is never observed, and only the filter and smoother have kernels for that")
        if (wanted := stepper.wanted) is not None:
            if not linear:
                raise Declined("only linear models have kernels for cross-covariances, a fixed lag and samples")
            tail = backward_kernel(y, wanted, stepper, belief, start)
        else:
            tail = (_linear_kernel if linear else _nonlinear_kernel)(y, mode, stepper, belief, start)
        if belief.flat is not None and mode == "smooth" and start and tail.log_likelihood.requires_grad:
            raise Declined("a diffuse state is never observed, and no kernel gives that smoother's gradient")
        if not tail.sound and stepper.schedule.may_read(y) and not is_finite(tail.log_likelihood):
            raise Declined("the kernel broke down or lost digits on these data, and the plain path takes more care")
    except Declined as reason:
        announce("plain", start, str(reason))
        return None
    kind = "linear kernel" if linear else "kernel that holds the model's formulas"
    announce("compiled", start, f"a {kind} takes the pass, in the {stepper.form.name} form on {y.device}")
    return tail._replace(sound=True)


def _tail(outputs: Outputs, stepper: Stepper, memory: Mapping[str, Tensor]) -> Tail:
    means, covs, log_likelihood = outputs
    if means is None or covs is None:
        return Tail(None, log_likelihood)
    spread = Factor(covs) if stepper.form.factored else Dense(covs)
    return Tail(Gaussian.of(means, spread, None, memory, stepper.model.state_manifold), log_likelihood)


def _linear_kernel(y: Tensor, mode: Mode, stepper: Stepper, belief: Gaussian, start: int) -> Tail:
    form, measurement, stop = stepper.form, stepper.measurement(y), y.shape[-2]
    rest = y.narrow(-2, start, stop - start) if start else y

    def operands(*, factored: bool) -> list[Any]:
        held = noise_factors if factored else noise_matrices
        system = linear_system(stepper.evolution, measurement, start, stop, held)
        given = system, rest, belief.mean, square_factor(belief.spread) if factored else belief.spread.matrix
        system, *others = as_real(*given, factored=factored) if y.is_complex() else given
        return [*system, *others]

    def run(name: str, *given: Any) -> Outputs:
        *parts, data, mean, cov = given
        eligibility.check_linear(name, data, mean.shape[-1], woodbury=measurement.noise.is_tall)
        twin = partial(linear_twin, name, mode)
        return run_linear(LinearSystem(*parts), data, mean, cov, form=name, mode=mode, twin=twin)

    eligibility.check_linear(form.name, y, belief.mean.shape[-1], woodbury=measurement.noise.is_tall)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not form.factored):
        outputs = run(form.name, *operands(factored=form.factored))
    borrowing = form.factored and _needs_gradient(stepper, y, belief)
    if borrowing:
        outputs = with_borrowed_gradients(outputs, operands(factored=False), partial(run, "standard"))
    outputs = as_complex(outputs, factored=form.factored) if belief.mean.is_complex() else outputs
    return _tail(outputs, stepper, belief.memory)._replace(sound=borrowing)


def _needs_gradient(stepper: Stepper, y: Tensor, belief: Gaussian) -> bool:
    """Of a linear model."""
    halves, spread = (stepper.evolution, stepper.measurement(y)), belief.spread
    tracks = [track for half in halves for track in (half.map.matrix, half.map.offset, half.noise.track)]
    if stepper.evolution.control is not None:
        tracks += [stepper.evolution.control, stepper.schedule.control]
    slack = spread.slack if isinstance(spread, Factor) else None
    return eligibility.need_gradient([y, belief.mean, *spread.tensors, slack, *(x.values for x in tracks if x)])


def _nonlinear_kernel(y: Tensor, mode: Mode, stepper: Stepper, belief: Gaussian, start: int) -> Tail:
    method, n, kind = stepper.method, belief.mean.shape[-1], "for functions, outlier rules or memory"
    if stepper.form.name != "standard":
        raise Declined(f"kernels {kind} work in the standard form, not in the {stepper.form.name} form")
    eligibility.check_size(y, n, eligibility.LARGEST_WITH_FORMULAS, kind)
    prior = {"prior_mean": belief.mean.unsqueeze(-2), "prior_cov": belief.spread.matrix.unsqueeze(-3)}
    inputs = {"y": y.narrow(-2, start, y.shape[-2] - start), **prior}
    eligibility.check_plain(inputs, y)
    eligibility.check_length(y.shape[-2] - start, math.prod(joint_shape(y.shape[:-2], belief.mean.shape[:-1])))
    if isinstance(rule := method.points, SigmaPoints):
        inputs["sigma_constants"] = constant(rule.constants(n), y).unsqueeze(0)

    from torchkf.filters.compiled.formulas import split  # these bring in LLVM
    from torchkf.filters.compiled.nonlinear import run_nonlinear
    from torchkf.filters.compiled.subjects import TracedModel

    def twin(named: dict[str, Any], keeper: nn.Module | None) -> Outputs:
        y, mean, cov = named.pop("y"), named.pop("prior_mean").squeeze(-2), named.pop("prior_cov").squeeze(-3)
        return plain_twin("standard", method, mode, named | manifolds, y, mean, cov, keeper)

    traced = TracedModel(stepper, y, belief, start)
    iterations = 1 if "observation" in traced.tensors else method.iterations
    manifolds = {name: getattr(stepper.model, name) for name in ("state_manifold", "observation_manifold")}
    angles = tuple(() if each is None else each.angles for each in manifolds.values())
    for manifold, point in zip(manifolds.values(), (belief.mean, y), strict=True):
        dimension(manifold, point)  # which refuses an angle that is not there
    # A function goes on past a short sequence's end, and an overflow there would spoil the gradient.
    ragged = stepper.schedule.active is not None and torch.is_grad_enabled()
    mode = "filter" if ragged and mode == "likelihood" else mode
    means, covs, total = run_nonlinear(traced, inputs, iterations=iterations, angles=angles, mode=mode, twin=twin)
    watched = ragged and has_values(y)
    if watched and means is not None and covs is not None and not (is_finite(means) and is_finite(covs)):
        raise Declined("the state overflows beyond the end of a sequence")
    if means is None or not traced.memory:
        return _tail((means, covs, total), stepper, belief.memory)
    kept, active = means[..., n:], stepper.schedule.active
    if active is not None and start and not (has_values(y) and active.select(-1, start).all()):
        raise Declined("a sequence ends within the wide or diffuse start, and its memory is wanted there")
    last = kept.select(-2, -1).clone() if active is None else vectors_at_ends(kept, active[..., start:])
    memory = split(last, traced.memory)
    return _tail((means.narrow(-1, 0, n).contiguous(), covs, total), stepper, memory)


def through_scan(y: Tensor, mode: Mode, stepper: Stepper, belief: Gaussian, start: int) -> Tail | None:
    if start + 1 == y.shape[-2] or stepper.form.factored or belief.flat is not None:
        announce("plain", start, "the scan needs two steps, and a belief narrow enough for the standard form")
        return None
    if stepper.wanted is not None:
        announce("plain", start, "the scan gives no cross-covariances, fixed lag or samples")
        return None
    if mode == "smooth" and start and not can_be_joined(belief.spread):
        announce("plain", start, _CANNOT_JOIN)
        return None
    if not _is_linear(stepper, y):
        raise InputError("parallel=True needs a linear model whose parts do not depend on the state or on past data")
    system = linear_system(stepper.evolution, stepper.measurement(y), start, y.shape[-2])
    y = y.narrow(-2, start, y.shape[-2] - start)
    means, covs, log_likelihood = run_parallel(
        system, y, find_gaps(y, 2, validate=stepper.schedule.validate), belief, mode
    )
    if stepper.schedule.may_read(y) and not is_finite(log_likelihood):
        announce("plain", start, "the scan broke down or lost digits on this model, and single steps take more care")
        return None
    announce("parallel", start, "an associative scan takes the pass in torch, since parallel=True")
    return Tail(Gaussian.of(means, Dense(covs), None, belief.memory), log_likelihood)
