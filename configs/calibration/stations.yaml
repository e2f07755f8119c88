cases: [[gain, 30, 12], ["clock,tec", 30, 8]]
stations: [128, 512]
