solve: [gain, "clock,tec"]
stations: [128, 512]
steps: 4
channels: 30
