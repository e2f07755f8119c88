# Fine-tunes the shipped ionosphere on your own observation, by likelihood alone:
#   torchkf fit --config measurement_set --data.path DATA.ms --data.sky MODEL.skymodel -o tuned
#   torchkf calibrate DATA.ms --sky MODEL.skymodel --solve clock,tec --checkpoint tuned/best.ckpt -o solutions.h5
model:
  class_path: torchkf.radio.learned.CalibrationModule
  init_args:
    solve: clock,tec
    evolution: learned
    learnable: false  # the other noises are fitted to each piece, as 'torchkf calibrate' will fit them
    loss: innovation_likelihood
    learning_rate: 1e-3
data:
  class_path: torchkf.radio.learned.MeasurementSetData
  init_args:
    steps: 60
    batch_size: 1
trainer:
  max_epochs: 8
