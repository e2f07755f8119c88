scene: {runs: 10, steps: 100, snr: 10.0}
process_guess: 30.0
observation_guess: 0.1
