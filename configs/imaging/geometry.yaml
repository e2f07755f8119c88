scene: {runs: 100, steps: 12, snr: 10.0}
errors:
  position: [0.001, 0.005, 0.02, 0.05, 0.2]         # metres
  one direction: [0.0003, 0.003, 0.03]              # direction cosines; the beam is 0.035
  all directions: [0.0003, 0.003, 0.03]
  one antenna: [0.0003, 0.003, 0.03]
direction_runs: 6
corrected:
  position: [0.02]
  one direction: [0.003]
  all directions: [0.003]
  one antenna: [0.003]
