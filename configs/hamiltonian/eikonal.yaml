formula: norm(p)
