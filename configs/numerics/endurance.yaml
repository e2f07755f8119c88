steps: 1000000
forms: [sqrt, ud]
noise: 1.0e-5
seed: 0
