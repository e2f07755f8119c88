# Lorenz, with the filter given only the second-order Taylor step.
model:
  filter:
    class_path: torchkf.learn.lorenz_filter
    init_args:
      order: 2
      transition_network: [32]
  loss: state_likelihood
  burn_in: 1
  truncation: 25
  warm_start: 300
  learning_rate: 1e-4
data:
  class_path: torchkf.learn.LorenzData
  init_args:
    sequences: [256, 64, 100]
    steps: [100, 100, 2000]
trainer:
  max_epochs: 4
