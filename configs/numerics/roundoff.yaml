trials: 32
steps: 3
seed: 0
