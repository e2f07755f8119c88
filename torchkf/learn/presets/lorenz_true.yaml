# Lorenz with the true step. The noises start wrong, by factors of 100 and 10, and are learned.
model:
  filter:
    class_path: torchkf.learn.lorenz_filter
    init_args:
      order: 5
      process_variance: 1e-2
      observation_variance: 1e-1
  loss: state_likelihood
  burn_in: 1
  truncation: 25
  noise_learning_rate: 0.15
data:
  class_path: torchkf.learn.LorenzData
  init_args:
    sequences: [256, 64, 100]
    steps: [100, 100, 2000]
trainer:
  max_epochs: 5
