dynamics: [trend, learned]
burn_in: 20
cases:
  # The simulator was shaped on steps 0 to 899 of the observed TEC. The later ones are held out.
  - {name: "observed, held out", snr: 0.1, observed: 900, steps: 898}
  - {name: "observed, times 3", snr: 0.3, observed: 800, steps: 300, times: 3}
  - {name: "observed, times 5", snr: 0.3, observed: 800, steps: 300, times: 5}
  - {name: "observed, with clocks and 4 gaps", snr: 1, observed: 1300, steps: 160, solve: "clock,tec", gaps: 4}
  # Smooth tracks with no correlation between stations, which no ionosphere makes.
  - {name: independent stations, snr: 0.3, steps: 160}
