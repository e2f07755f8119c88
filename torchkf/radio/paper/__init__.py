"""The filter of Tasse 2014 as published, part by part. `calibrate` selects the parts; see docs/results/tasse.md."""

from torchkf.radio.paper.assembly import build_filter
from torchkf.radio.paper.evolution import PolynomialEvolution

__all__ = ["PolynomialEvolution", "build_filter"]
