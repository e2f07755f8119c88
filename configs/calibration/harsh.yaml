cases:
  plain: {}
  two stations: {stations: 2, snr: 20}
  "two stations, one step": {stations: 2, steps: 1, channels: 512, snr: 3}
  three stations: {stations: 3, snr: 50}
  "three stations, one step": {stations: 3, steps: 1, snr: 50}
  "four stations, one step": {stations: 4, steps: 1, snr: 100}
  "five stations, two steps": {stations: 5, steps: 2, snr: 1000, hands: XX XY YX YY}
  "one step, 16 channels": {stations: 24, steps: 1, channels: 16, snr: 5, spread: 1, sefd: 0.4, delay: 4}
  one channel: {channels: 1, steps: 30, seeing: 0.4}
  four channels: {stations: 6, channels: 4, steps: 20, snr: 3}
  millimetre seeing: {frequency: 2.3e+11, width: 1.6e+7, windows: 4, channels: 32, stations: 8, steps: 16, seeing: 1.0, snr: 2}
  faint millimetre: {frequency: 9.0e+10, width: -3.1e+7, windows: 8, channels: 15, stations: 8, steps: 20, seeing: 0.3, snr: 0.5, hands: RR}
  large delays: {delay: 14, snr: 1}
  fringe rates: {rate: 0.2, snr: 0.7, steps: 24}
  steep edges: {edge: 0.03, snr: 100, ripple: 0.3, standing: 0.1}
  dead feeds: {faults: station hand window, windows: 2, channels: 32, hands: RR RL LR LL}
  bursts: {faults: bursts}
  carrier: {faults: carrier}
  wrong weights: {faults: weights, scale: 1.0e+9}
  unequal antennas: {spread: 2, sefd: 0.7, scale: 1.0e-9}
  many flags: {faults: flags, stations: 7, width: -1.0e+6}
  jump and late antennas: {faults: jump late, steps: 14}
  resolved: {resolved: 0.25, snr: 30}
  "resolved, four stations": {resolved: 0.3, snr: 30, stations: 4}
  drifting windows: {windows: 3, channels: 24, drift: 0.2}
  dipoles: {frequency: 4.0e+7, width: 8.0e+5, tec: 0.4, snr: 1, stations: 14, steps: 12, hands: XX XY YX YY, leakage: 0.1}
  octave band: {frequency: 9.0e+8, width: 1.3e+7, channels: 64, seeing: 0.1, snr: 200, index: -1.5}
  very faint: {snr: 0.15, stations: 16, steps: 12, delay: 0.5}
  garbage: {faults: garbage}
  "four stations, one step, faint": {stations: 4, steps: 1, snr: 3, channels: 256}
  "five stations, one step": {stations: 5, steps: 1, snr: 300}
  "two stations, bright": {stations: 2, steps: 4, snr: 300, seeing: 0.5}
  compact millimetre array: {frequency: 1.0e+11, width: 1.6e+7, windows: 6, channels: 30, stations: 12, steps: 12, seeing: 0.6, snr: 1, edge: 0.05, faults: flags}
  "low dipoles, one hand": {frequency: 3.5e+7, width: 1.95e+5, channels: 96, stations: 24, steps: 8, tec: 0.8, snr: 0.7, spread: 0.8, hands: XX, faults: bursts}
  wide-band dishes: {frequency: 4.5e+9, width: 4.0e+6, windows: 4, channels: 32, stations: 14, steps: 8, seeing: 0.2, snr: 30, edge: 0.05, spread: 0.6, hands: RR RL LR LL, faults: station}
draws:
  stations: [4, 5, 6, 8, 12, 16]
  steps: [1, 2, 3, 6, 20]
  channels: [2, 5, 8, 15, 32, 100]
  windows: [1, 1, 1, 2, 3]
  hands: [XX, RR LL, XX XY YX YY]
  band:
    - {frequency: 6.0e+7, width: 2.0e+4}
    - {frequency: 1.5e+8, width: 2.0e+5}
    - {frequency: 1.4e+9, width: -1.0e+6}
    - {frequency: 1.0e+11, width: 3.0e+7}
  snr: [0.7, 2, 10, 100, 2000]
  delay: [0, 0.3, 1.5]
  rate: [0, 0, 0.05]
  seeing: [0, 0.03, 0.3, 1.5]
  drift: [0, 0, 0.1]
  ripple: [0, 0.1, 0.4]
  standing: [0, 0.05]
  edge: [1, 0.5, 0.1]
  spread: [0.1, 1]
  sefd: [0, 0.4]
  resolved: [0, 0, 0.03, 0.15]
  scale: [1.0e-6, 1, 1.0e+7]
  faults: ["", "", flags, station, hand, carrier, weights, jump]
