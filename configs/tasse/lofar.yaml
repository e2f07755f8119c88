stations: 55
steps: 150
seed: 42000
settled: 100
pictured: [0, 5, 30, 145]
image_every: 3
paper:
  representation: image-amplitude
  regularisation: 1.0
  adaptive_noise: 30.0
  step_sigma: {clock: 0.003, screen: 0.03}
