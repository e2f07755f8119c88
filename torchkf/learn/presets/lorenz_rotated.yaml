# Lorenz, observed through a rotation of 1 degree about each axis that the filter is not told of.
model:
  filter:
    class_path: torchkf.learn.lorenz_filter
    init_args:
      observation_network: []
  loss: state_likelihood
  burn_in: 1
  truncation: 25
  warm_start: 50
  learning_rate: 1e-3
data:
  class_path: torchkf.learn.LorenzData
  init_args:
    rotation_degrees: 1
    sequences: [256, 64, 100]
    steps: [100, 100, 1000]
trainer:
  max_epochs: 4
