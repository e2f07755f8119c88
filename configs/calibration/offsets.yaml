seeds: 3
stations: 55
steps: 40
snr: 2
