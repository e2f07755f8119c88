cases: [[gain, 30, 12], ["clock,tec", 30, 12]]
stations: [128, 512]
