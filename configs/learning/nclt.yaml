seeds: [0]
