# Training through the measurement equation by likelihood alone. The clocks and the TEC take random walks, whose
# variances start 100 times too large and 100 times too small. metrics.csv shows them come back.
model:
  class_path: torchkf.radio.learned.CalibrationModule
  init_args:
    solve: clock,tec
    dynamics: random-walk
    process_noise: {clock: 1e-20, tec: 1e-8}
    loss: innovation_likelihood
    noise_learning_rate: 0.5
data:
  class_path: torchkf.radio.learned.SimulatedVisibilities
  init_args:
    scenario: {stations: 10, channels: 16, correlations: 1, sources: 1, steps: 30, effects: "clock,tec", snr: 5}
    random_walks: {clock: 1e-22, tec: 1e-6}
    sequences: [8, 2, 4]
    batch_size: 1
trainer:
  max_epochs: 5
