spells:
  - {name: quiet, start: 0, stop: 450, snr: 0.1}
  - {name: active, start: 900, stop: 1350, snr: 0.1}
  - {name: storm, start: 800, stop: 1100, snr: 0.3, factor: 3}
  - {name: clocks, start: 400, stop: 600, snr: 1, solve: "clock,tec"}
