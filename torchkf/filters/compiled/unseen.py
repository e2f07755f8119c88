"""Diffuse directions that no later observation sees. The rest of the state is then filtered as if they were known."""

from __future__ import annotations

import torch
from torch import Tensor

from torchkf.filters.stepper import Stepper
from torchkf.linalg.basics import joint_shape, with_batch
from torchkf.linalg.elimination import product_without_noise
from torchkf.models.bound_noise import MOST_AT_ONCE


def unseen_directions(stepper: Stepper, flat: Tensor, y: Tensor | None, start: int) -> Tensor | None:
    """``flat`` (..., n, d) at each step from ``start`` on, (..., S, n, d); None unless it is sure to stay unseen."""
    if y is None or stepper.structured or y.dtype != flat.dtype or start + 1 >= y.shape[-2]:
        return None
    if not stepper.schedule.may_read(flat):
        return None
    evolution, measurement, stop = stepper.evolution, stepper.measurement(y), y.shape[-2]
    if not (evolution.is_linear and measurement.is_linear) or stepper.method.robust or stepper.model.recurrent_parts():
        return None
    F, H = evolution.map.between(start, stop - 1).detach(), measurement.map.between(start, stop).detach()
    flats, steps = flat.detach().unsqueeze(-3), stop - start
    if product_without_noise(H.narrow(-3, 0, 1), flats).any():
        return None
    if not (product_without_noise(F, flats) == flats).all():
        if joint_shape(F.shape[:-3], flat.shape[:-2]) != flat.shape[:-2] or steps * flat.numel() > MOST_AT_ONCE:
            return None
        flats = _carried(F, flats, steps)
    if product_without_noise(H, flats).any() or not flats.isfinite().all():
        return None
    return flats.expand(*flats.shape[:-3], steps, -1, -1)


def _carried(F: Tensor, flat: Tensor, steps: int) -> Tensor:
    """Through the products of the transitions so far, which each round makes twice as long."""
    products, span = with_batch(F, (*F.shape[:-3], steps - 1), 2), 1
    while span < steps - 1:
        longer = product_without_noise(products.narrow(-3, span, steps - 1 - span), products[..., :-span, :, :])
        products, span = torch.cat([products.narrow(-3, 0, span), longer], -3), 2 * span
    return torch.cat([flat, product_without_noise(products, flat)], -3)
