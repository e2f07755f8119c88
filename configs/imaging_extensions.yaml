studies: [state, transition, kurtosis, receivers, samples]
side: 8
runs: 100
steps: 31
samples: 1000
few_samples: [1, 10, 100]
