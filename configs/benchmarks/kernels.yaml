cases:
  - {form: standard, states: 12, observations: 4}
  - {form: standard, states: 80, observations: 20}
  - {form: standard, states: 200, observations: 40}
  - {form: sqrt, states: 12, observations: 4}
  - {form: sqrt, states: 72, observations: 24}
steps: 100
long_steps: 1000000
