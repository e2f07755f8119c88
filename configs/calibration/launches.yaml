cases: [["clock,tec", 8], ["clock,tec", 55], ["gain", 24], ["clock,screen", 12]]
steps: 20
channels: 30
