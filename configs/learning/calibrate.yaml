dynamics: [trend, learned]
burn_in: 20
cases:
  # The simulator of the weather and the fallback were shaped on steps 0 to 899 of the observed TEC,
  # and the fallback also on the steps of "clocks, 4 gaps".
  - {name: "held out", snr: 0.1, observed: 900, steps: 898}
  - {name: "storm, times 3", snr: 0.3, observed: 800, steps: 300, times: 3}
  - {name: "storm, times 5", snr: 0.3, observed: 800, steps: 300, times: 5}
  - {name: "clocks, 4 gaps", snr: 1, observed: 1300, steps: 160, solve: "clock,tec", scenario: {gaps: 4}}
  - {name: "6 stations", snr: 1, observed: 1000, steps: 200, scenario: {stations: 6, sources: 1, seed: 2}}
  - {name: "3 stations, clocks", snr: 5, observed: 1500, steps: 150, solve: "clock,tec", scenario: {stations: 3, sources: 1, seed: 3}}
  - {name: "steps of 60 s", snr: 0.5, observed: 900, every: 6, steps: 149, scenario: {stations: 20, sources: 1, seed: 4}}
  - {name: "core, clocks", snr: 0.7, observed: 1100, steps: 150, array: CS, solve: "clock,tec", scenario: {stations: 16, sources: 1, seed: 5}}
  - name: "remote, clocks that jump, interference"
    snr: 2
    observed: 1400
    steps: 150
    array: RS
    solve: clock,tec
    scenario: {sources: 1, jumps: 2, gaps: 3, flagged: 0.2, interference: 0.01, seed: 6}
  - {name: "storm times 4, clocks", snr: 2, observed: 1200, steps: 150, times: 4, solve: "clock,tec", scenario: {stations: 14, sources: 1, seed: 7}}
  - {name: "30 steps", snr: 0.5, observed: 1600, steps: 30, scenario: {stations: 20, sources: 1, seed: 8}}
  - {name: "SNR 30", snr: 30, observed: 950, steps: 100, scenario: {stations: 12, sources: 1, seed: 9}}
  - name: quiet night
    snr: 0.4
    steps: 200
    weather: &quiet {waves: 1, wave_amplitude: [0.01, 0.02], diffractive_scale: [50e3, 60e3], wind: [15, 30]}
    scenario: {stations: 16, sources: 1, seed: 10}
  - {name: "quiet night, clocks", snr: 2, steps: 150, weather: *quiet, solve: "clock,tec", scenario: {stations: 14, sources: 1, seed: 11}}
  - name: "strong turbulence, steps of 4 s"
    snr: 1
    steps: 150
    weather: {diffractive_scale: [2e3, 3e3], wind: [100, 200]}
    scenario: {stations: 16, interval: 4, sources: 1, seed: 12}
  - {name: "steps of 1 s, clocks", snr: 1, steps: 200, weather: {}, solve: "clock,tec", scenario: {stations: 12, interval: 1, sources: 1, seed: 13}}
  - {name: "WSRT, steps of 30 s", snr: 1, steps: 150, weather: {}, array: wsrt, scenario: {interval: 30, channels: 16, sources: 1, seed: 14}}
  - {name: "500 km wide", snr: 1, steps: 150, weather: {}, array: wide, scenario: {sources: 1, seed: 15}}
  # Smooth tracks with no correlation between stations, which no ionosphere makes.
  - {name: independent stations, snr: 0.5, steps: 150, scenario: {stations: 16, sources: 1, seed: 16}}
  - {name: "independent stations, clocks", snr: 3, steps: 100, solve: "clock,tec", scenario: {stations: 12, sources: 1, seed: 17}}
