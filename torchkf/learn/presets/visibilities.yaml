# Supervised training through the measurement equation: the shipped ionosphere, adapted to one simulated array and
# climate. Put your own layout, band and weather in, and pass the run's best.ckpt to 'torchkf calibrate --checkpoint'.
model:
  class_path: torchkf.radio.learned.CalibrationModule
  init_args:
    solve: tec
    evolution: learned
    loss: state_likelihood
    burn_in: 5
    learning_rate: 2e-3
data:
  class_path: torchkf.radio.learned.SimulatedVisibilities
  init_args:
    scenario: {stations: 16, channels: 12, correlations: 1, sources: 1, steps: 40, interval: 10, effects: tec, snr: 0.5}
    weather:
      wave_amplitude: [0.1, 0.3]
      wave_period: [200, 400]
      diffractive_scale: [20e3, 40e3]
    sequences: [8, 4, 8]
    batch_size: 2
trainer:
  max_epochs: 4
