# Satellite fixes, wheels and a compass on the observed runs of the NCLT data set. Give their folder as --data.path.
model:
  filter:
    class_path: torchkf.learn.odometry_filter
  loss: state_likelihood
  burn_in: 50
  learning_rate: 0.02
  noise_learning_rate: 0.02
data:
  class_path: torchkf.learn.NcltData
  init_args:
    pieces: 800
    steps: 600
    batch_size: 16
trainer:
  max_epochs: 5
