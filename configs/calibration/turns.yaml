stations: 16
snr: 1
cases: [[8, 16], [16, 24], [40, 16]]
