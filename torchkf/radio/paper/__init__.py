"""The filter of Tasse 2014 as published, part by part. See docs/tasse.md."""

from torchkf.radio.paper.assembly import build_filter
from torchkf.radio.paper.evolution import PolynomialEvolution
from torchkf.radio.paper.observation import RepresentedVisibilities
from torchkf.radio.paper.process_noise import ResidualScaledNoise
from torchkf.radio.paper.representations import REPRESENTATIONS, noncentral_chi_moments

__all__ = [
    "REPRESENTATIONS",
    "PolynomialEvolution",
    "RepresentedVisibilities",
    "ResidualScaledNoise",
    "build_filter",
    "noncentral_chi_moments",
]
