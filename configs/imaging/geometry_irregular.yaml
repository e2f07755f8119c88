# For experiments.imaging.geometry: the same array with its antennas scattered, so that no baseline repeats.
scene: {runs: 6, steps: 12, snr: 10.0, jitter: 0.5}
errors:
  one direction: [0.003]
  all directions: [0.003]
corrected:
  one direction: [0.003]
  all directions: [0.003]
