studies: [state, transition, kurtosis, receivers, samples]
side: 8
runs: 100
steps: 21
samples: 1000
few_samples: [1, 10, 100]
