rows:
  - {batch: 2000, steps: 200, states: 4, observations: 2}
  - {batch: 2000, steps: 200, states: 4, observations: 2, own_models: true}
  - {batch: 2000, steps: 200, states: 4, observations: 2, own_models: true, gaps: 0.1}
  # These two loop over the steps in Python, and take at least 20 times as long here as the fastest peer.
  - {batch: 1, steps: 20000, states: 4, observations: 2, without: [torch-kf, simdkalman]}
  - {batch: 64, steps: 100, states: 32, observations: 16}
  - {batch: 64, steps: 100, states: 32, observations: 16, own_models: true}
lorenz: [256, 500]
threads: 1
device: cpu
