# The Lorenz differential equation sampled every 0.02, with the filter given the fifth-order Taylor step.
model:
  filter:
    class_path: torchkf.learn.lorenz_filter
    init_args:
      process_variance: 1e-3
      observation_variance: 1
      transition_network: [32]
  loss: state_likelihood
  burn_in: 1
  truncation: 25
  warm_start: 600
  learning_rate: 1e-5
  noise_learning_rate: 0.1
data:
  class_path: torchkf.learn.LorenzData
  init_args:
    dynamics: continuous
    process_variance: 0
    observation_variance: 1
    sequences: [256, 64, 10]
    steps: [200, 400, 3000]
trainer:
  max_epochs: 3
