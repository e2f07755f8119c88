# A recurrent evolution of pixel and source powers: torchkf fit --config THIS, then torchkf image --checkpoint.
model:
  filter:
    class_path: torchkf.imaging.learned.light_curve_filter
  loss: state_likelihood
  truncation: 20
  learning_rate: 1.0e-2
  clip: 0.5
data:
  class_path: torchkf.imaging.learned.LightCurveData
  init_args:
    sequences: [1024, 64, 128]
    batch_size: 32
trainer:
  max_epochs: 3
