batch: 64
states: 4
observations: 2
scan_steps: [256, 16384]
