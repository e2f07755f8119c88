snr: 2
seeds: 20
