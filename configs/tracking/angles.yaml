runs: 200
sets: 10
steps: 25
seed: 0
