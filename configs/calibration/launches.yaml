cases:
  - ["clock,tec", 8, 300.0]
  - ["clock,tec", 55, 300.0]
  - ["clock,tec", 24, 60.0]
  - ["gain", 24, 60.0]
  - ["clock,screen", 12, 300.0]
  - ["clock,screen", 24, 100.0]
steps: 20
channels: 30
