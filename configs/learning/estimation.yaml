runs: 40
steps: 1000
pixels: 300
visibilities: 351
image_sequences: 10
image_steps: 100
