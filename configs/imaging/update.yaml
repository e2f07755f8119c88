side: 22
samples: 1000
kurtosis: 1.5
repeats: 9
