seeds: [0, 1, 2]
steps: 160
burn_in: 20
first_night: 100
cases:
  - {name: SNR 0.1, snr: 0.1, nights: 5}
  # Neither of these occurs in the training data.
  - {name: 4 stations flagged for 3 minutes, snr: 0.1, nights: 1, gaps: 4}
  - {name: "clock and TEC, SNR 1", snr: 1, nights: 1, solve: "clock,tec"}
