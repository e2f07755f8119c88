cases: [["clock,tec", 8], ["clock,tec", 24], ["clock,tec", 55], ["gain", 55], ["clock,screen", 55]]
steps: 20
channels: 30
