steps: 100
files: 8
ranks: [2, 4]
port: 29613
