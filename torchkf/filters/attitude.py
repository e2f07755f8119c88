"""Carrying a covariance along when an update or a smoother turns an attitude.

A deviation is told in the body's frame, which turns with the mean. What is uncertain stays put in the world's, as
the heading does for a body that senses only gravity. A covariance that ignored this would learn what no sensor said
(Barrau and Bonnabel 2017). So an update turns it back, and the smoothers work in the world's frame throughout.
"""

from torch import Tensor

from torchkf.filters.backward import Prediction
from torchkf.filters.forms.form import Evidence, Form
from torchkf.filters.linearisation import Linearisation
from torchkf.linalg.basics import as_matrix, hermitian, matvec, product
from torchkf.linalg.covariance import Covariance, Dense, Ensemble, Factor
from torchkf.models.gaussian import Gaussian
from torchkf.models.manifold import Manifold, to_world


def turns(manifold: Manifold | None) -> bool:
    return manifold is not None and manifold.built_in and bool(manifold.quaternions)


def between(manifold: Manifold | None, start: Tensor, end: Tensor) -> Tensor | None:
    """The rotation (..., n, n) from deviations at ``start`` to those at ``end``; None where it is the identity."""
    return to_world(manifold, end).mT @ to_world(manifold, start) if manifold is not None and turns(manifold) else None


def carried(belief: Gaussian, start: Tensor, form: Form) -> Gaussian:
    """A belief whose covariance is still told at ``start``, with it told at its own mean."""
    rotation = between(belief.manifold, start, belief.mean)
    if rotation is None:
        return belief
    belief = _rotated(belief, rotation, belief.manifold)
    if isinstance(belief.spread, Ensemble | Dense):
        return belief
    return Gaussian.of(belief.mean, form.combine([(None, belief.spread)]), belief.flat, belief.memory, belief.manifold)


class _World(Manifold):
    """The same points, with deviations in the world's frame."""

    def __init__(self, body: Manifold) -> None:
        self.body = body

    def plus(self, x: Tensor, delta: Tensor) -> Tensor:
        return self.body.plus(x, matvec(to_world(self.body, x).mT, delta))

    def minus(self, a: Tensor, b: Tensor) -> Tensor:
        return matvec(to_world(self.body, b), self.body.minus(a, b))


def belief_in_world(belief: Gaussian) -> Gaussian:
    assert belief.manifold is not None
    return _rotated(belief, to_world(belief.manifold, belief.mean), _World(belief.manifold))


def belief_in_body(belief: Gaussian, manifold: Manifold) -> Gaussian:
    return _rotated(belief, to_world(manifold, belief.mean).mT, manifold)


def prediction_in_world(prediction: Prediction) -> Prediction:
    manifold, (value, jacobian, source, frame) = prediction.origin.manifold, prediction.linear
    assert manifold is not None
    before, after = to_world(manifold, prediction.origin.mean), to_world(manifold, prediction.belief.mean)
    origin, jacobian = belief_in_world(prediction.origin), after @ as_matrix(jacobian, source.size)
    if frame is None:
        linear = Linearisation(value, jacobian @ before.mT, origin.spread)
    else:
        linear = Linearisation(value, jacobian, source, before @ frame)
    evidence = prediction.evidence
    if evidence is not None:
        evidence = Evidence(evidence.terms, after if evidence.frame is None else after @ evidence.frame)
    noise = _mapped(prediction.noise, after)
    return Prediction(belief_in_world(prediction.belief), origin, linear, noise, prediction.form, evidence)


def _rotated(belief: Gaussian, rotation: Tensor, manifold: Manifold | None) -> Gaussian:
    flat = None if belief.flat is None else product(rotation, belief.flat)
    return Gaussian.of(belief.mean, _mapped(belief.spread, rotation), flat, belief.memory, manifold)


def _mapped(spread: Covariance, rotation: Tensor) -> Covariance:
    if isinstance(spread, Dense):
        return Dense(hermitian(spread.mapped_matrix(rotation)))
    if isinstance(spread, Ensemble):
        return Ensemble(spread.mapped_scale(rotation))
    return Factor(
        spread.mapped_scale(rotation), None if spread.slack is None else Dense(spread.slack).mapped_matrix(rotation)
    )
