low_frequency: 30.0e+6
high_frequency: 70.0e+6
channels: 64
clock_sigma: 10.0e-9
snr: 10.0
radius: 1.7320508
draws: 20000
seed: 0
