threads: 2
steps: 600
direct_steps: 4
