cases: [[gain, 30, 16], ["clock,tec", 30, 16], [gain, 120, 8]]
stations: [128, 512]
