cases: ["true", second_order, rotated, decimated]
seeds: [0, 1, 2]
process_variances: [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1]
methods:
  hybrid: {}
  learned_gain:
    model.filter.transition_network: null
    model.filter.observation_network: null
    model.filter.learned_gain: 0.3
    model.loss: state_error
    model.warm_start: 0
    model.truncation: 10
    model.learning_rate: 5e-3
    trainer.max_epochs: 25
  transition_without_truth:
    <<: &unsupervised
      data.supervised: false
      model.loss: innovation_likelihood
      model.warm_start: 0
      model.truncation: 10
    model.learning_rate: 0.03
    trainer.max_epochs: 20
  observation_without_truth:
    <<: *unsupervised
    model.learning_rate: 0.2
    trainer.max_epochs: 6
only:
  transition_without_truth: [second_order]
  observation_without_truth: [rotated]
