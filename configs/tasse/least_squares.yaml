models: ["clock,tec", "clock,screen"]
snrs: [0.1, 0.3, 1.0, 3.0, 10.0]
runs: [3, 3, 20, 3, 3]
first_seed: 41000
stations: 55
steps: 100
intervals: [1, 2, 3, 4, 5, 7, 10, 15, 20, 34, 50]
iterations: 3
