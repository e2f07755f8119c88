"""Every filter in every form, as the shared contract sees them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pytest
import torch

import torchkf

FORMS = ["standard", "joseph", "sqrt", "ud", "svd", "information"]


class Variant(NamedTuple):
    make: Callable
    functions: bool = False  # give the matrices as functions, so that the non-linear machinery runs

    def on(self, problem):
        return self.make(problem.model(self.functions))


def _ensemble(model):
    return torchkf.EnsembleKalmanFilter(model, members=24, generator=torch.Generator().manual_seed(0))


VARIANTS = {
    "default": Variant(torchkf.KalmanFilter),
    **{form: Variant(partial(torchkf.KalmanFilter, form=form, compiled=False)) for form in FORMS},
    "parallel": Variant(partial(torchkf.KalmanFilter, parallel=True)),
    "extended": Variant(partial(torchkf.ExtendedKalmanFilter, compiled=False), True),
    "iterated-sqrt": Variant(partial(torchkf.ExtendedKalmanFilter, iterations=2, form="sqrt"), True),
    **{
        f"unscented-{form}": Variant(partial(torchkf.UnscentedKalmanFilter, form=form, compiled=False), True)
        for form in FORMS
    },
    "ensemble": Variant(_ensemble, True),
}


def variants(*without):
    chosen = {name: variant for name, variant in VARIANTS.items() if not any(word in name for word in without)}
    return pytest.mark.parametrize("variant", chosen.values(), ids=list(chosen))
