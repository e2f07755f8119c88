# The recurrent evolution of station TEC that 'torchkf calibrate --dynamics learned' uses.
# The weather runs from quiet nights to storms. To use what you train, pass --checkpoint to 'torchkf calibrate'.
model:
  filter:
    class_path: torchkf.radio.learned.ionosphere_filter
    init_args:
      hidden: 32
      rate: 1e-9
      step: 10
  loss: state_likelihood
  truncation: 24
  learning_rate: 7e-3
  clip: 0.5
data:
  class_path: torchkf.radio.learned.IonosphereData
  init_args:
    weather:
      wave_amplitude: [0.01, 1.0]
      wave_period: [300, 3600]
      wavelength: [50e3, 500e3]
      diffractive_scale: [700, 60e3]
      wind: [15, 400]
      slope: [1.55, 2.6]
      elongation: [1, 4]
      boiling: 0.7
      gusts: 0.6
      fine_structure: [0.03, 0.35]
    noise: [2e-4, 1.5e-2]
    interval: [2, 20]
    stations: [13, 72]
    sequences: [336, 64, 256]
    steps: 240
    batch_size: 24
trainer:
  max_epochs: 7
