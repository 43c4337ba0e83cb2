formula: 0
