# A recurrent evolution of station TEC, for 'torchkf calibrate --solve tec --checkpoint'.
model:
  filter:
    class_path: torchkf.radio.learned.ionosphere_filter
  loss: state_likelihood
  truncation: 20
  learning_rate: 1e-2
  clip: 0.5
data:
  class_path: torchkf.radio.learned.IonosphereData
  init_args:
    sequences: [768, 64, 256]
    batch_size: 32
trainer:
  max_epochs: 2
