"""The ``torchkf`` command: one thin file a subcommand."""

COMMANDS = {
    "demo": "simulate a small LOFAR observation, calibrate it and compare with the truth",
    "calibrate": "solve for gains, bandpass, clocks, TEC and more in Measurement Sets, UVFITS or uvh5",
    "apply": "take solutions out of Measurement Sets, UVFITS or uvh5 files",
    "simulate": "write a simulated Measurement Set and its true solutions",
    "image": "film the sky and make light curves, from visibilities or a station's covariances",
    "vlbi": "estimate Earth orientation from a geodetic VLBI session",
    "fit": "train a hybrid filter",
    "test": "evaluate a trained filter",
    "benchmark": "check and time every path of the filters on this machine or GPU",
}
