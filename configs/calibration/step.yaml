threads: 2
repeats: 7
