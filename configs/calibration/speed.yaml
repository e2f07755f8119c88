threads: 2
runs: 5
cases:
  clock and TEC: {effects: "clock,tec", steps: 100}
  ten times as long: {effects: "clock,tec", steps: 1000}
  125 sub-bands: {effects: "clock,tec", steps: 100, channels: 125}
  250 sub-bands: {effects: "clock,tec", steps: 100, channels: 250}
  2000 sources: {effects: "clock,tec", steps: 100, sources: 2000}
  clock and screen: {effects: "clock,screen", steps: 100}
  unscented: {effects: "clock,screen", steps: 100, filter: unscented}
  screen with 250 sub-bands: {effects: "clock,screen", steps: 30, channels: 250}
