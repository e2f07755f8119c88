first_seed: 1000  # development used seeds under 100
seeds: 20
steps: 50
image_every: 16
cases: [SNR 10, SNR 1, interference, jump, pointing, wrong sky]
