"""Films and light curves of the radio sky, from visibilities or covariance matrices. See docs/guide/imaging.md."""

from torchkf.imaging.beamforming import beamformer_image, mvdr_image
from torchkf.imaging.curves.light_curve import LightCurve
from torchkf.imaging.geometry import square_grid, steering_vectors
from torchkf.imaging.io.inputs import read_recordings
from torchkf.imaging.io.npz import write_npz
from torchkf.imaging.papers.covariance_model import CovarianceObservation, ideal_variances
from torchkf.imaging.papers.entropy import mvdr_entropy_image
from torchkf.imaging.papers.relinearised import smooth_jointly
from torchkf.imaging.papers.simulate import simulate_covariances
from torchkf.imaging.papers.visibility_model import VisibilityObservation
from torchkf.imaging.pipeline.film import Film
from torchkf.imaging.pipeline.run import image
from torchkf.imaging.recording import Recording
from torchkf.imaging.sky.celestial import Site

__all__ = [
    "CovarianceObservation",
    "Film",
    "LightCurve",
    "Recording",
    "Site",
    "VisibilityObservation",
    "beamformer_image",
    "ideal_variances",
    "image",
    "mvdr_entropy_image",
    "mvdr_image",
    "read_recordings",
    "simulate_covariances",
    "smooth_jointly",
    "square_grid",
    "steering_vectors",
    "write_npz",
]
