peaks: 8
