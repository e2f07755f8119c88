steps: 20
first_seed: 43000
runs: 8
representations: [image-amplitude, visibility]
paper:
  representation: image-amplitude
  regularisation: 1.0
  adaptive_noise: 30.0
  step_sigma: {clock: 0.003, screen: 0.03}
