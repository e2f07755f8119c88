"""Radio interferometry: the measurement equation, and calibration by Kalman filter (Tasse 2014)."""

from torchkf.radio.applying import apply
from torchkf.radio.beam import StationBeam
from torchkf.radio.command.demonstration import demo
from torchkf.radio.command.run import calibrate
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.frame import Frame
from torchkf.radio.jones.pointing import Pointing
from torchkf.radio.jones.polarisation import Delay, Faraday
from torchkf.radio.jones.screen import TecScreen
from torchkf.radio.jones.source import SourceFlux, SourcePosition
from torchkf.radio.jones.station import Clock, ExponentialTerm, Gain, Phase, Tec
from torchkf.radio.jones.term import JonesTerm, Quantity
from torchkf.radio.simulation import Scenario, Simulation, simulate
from torchkf.radio.solver.calibrator import Calibrator
from torchkf.radio.solver.filter import CalibrationFilter
from torchkf.radio.solver.result import Calibration
from torchkf.visibilities.data import Layout, Observation, Visibilities
from torchkf.visibilities.sky.model import SkyModel
from torchkf.visibilities.solutions.tables import Solutions, SolutionTable

__all__ = [
    "Calibration",
    "CalibrationFilter",
    "Calibrator",
    "Clock",
    "Delay",
    "ExponentialTerm",
    "Faraday",
    "Frame",
    "Gain",
    "JonesTerm",
    "Layout",
    "MeasurementEquation",
    "Observation",
    "Phase",
    "Pointing",
    "Quantity",
    "Scenario",
    "Simulation",
    "SkyModel",
    "SolutionTable",
    "Solutions",
    "SourceFlux",
    "SourcePosition",
    "StationBeam",
    "Tec",
    "TecScreen",
    "Visibilities",
    "apply",
    "calibrate",
    "demo",
    "simulate",
]
