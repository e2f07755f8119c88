runs: 200
steps: 25
seed: 0
