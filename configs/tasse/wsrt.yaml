steps: 200
seed: 42000
settled: 40
paper:
  representation: visibility
  regularisation: 0.0
  adaptive_noise: 150.0
  step_sigma: {pointing: 0.03}
