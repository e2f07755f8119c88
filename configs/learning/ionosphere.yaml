checkpoint: learned
burn_in: 20
conditions:
  # With 55 stations, 30 sub-bands from 100 to 150 MHz and one correlation, SNR 0.1 is 0.0025 TECU a step.
  - {name: SNR 0.1, polynomial: true}
  - {name: SNR 0.04, noise: 0.00625, polynomial: true}
  - {name: storm, weather: {wave_amplitude: [0.5, 1.5], diffractive_scale: [1500, 3000]}}
  - {name: calm, weather: {waves: 0, diffractive_scale: [80000, 160000]}}
  # Everything below lies outside the ranges of the training data.
  - {name: fast waves and wind, weather: {wave_period: [150, 400], wind: [300, 600]}}
  - {name: SNR 0.01, noise: 0.025}
  - {name: SNR 10, noise: 0.000025}
  - {name: steps of 1 s, interval: 1}
  - {name: steps of 30 s, interval: 30}
  - {name: offsets of 0.2 TECU, offsets: 0.2}
  - {name: 6 stations, stations: 6}
  - {name: WSRT, layout: wsrt}
