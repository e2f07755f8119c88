# The paper gives neither its image nor the array's scale. These are our choices.
side: 22
pitch: 4.0       # beams; at one pixel a beam the distortionless start does not exist
sources: 12
brightest: 1.5   # the receivers' noise is 1
runs: 100
cases:
  100000: {paper: 31, kurtosis ignored: 31}
  1000: {paper: 91, covariance projection: 31}
