# batch, states, observations
shapes: [[1, 4, 2], [1000, 4, 2], [64, 32, 16], [1, 128, 64], [1, 384, 192]]
steps: 10
repeats: 3
