rows:
  # A library that loops in Python over thousands of sequences or steps is never the fastest, and is left out there.
  - {batch: 2000, steps: 200, states: 4, observations: 2, without: [statsmodels]}
  - {batch: 2000, steps: 200, states: 4, observations: 2, own_models: true, without: [statsmodels]}
  - {batch: 2000, steps: 200, states: 4, observations: 2, own_models: true, gaps: 0.1, without: [statsmodels]}
  - {batch: 1, steps: 20000, states: 4, observations: 2, without: [torch-kf, simdkalman]}
  - {batch: 64, steps: 100, states: 32, observations: 16}
  - {batch: 64, steps: 100, states: 32, observations: 16, own_models: true, repeats: 3}
lorenz: [256, 500]
threads: 1
device: cpu
