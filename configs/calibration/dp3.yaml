threads: 1
steps: 1000
snr: 10
repeats: 2
