"""The mathematics: Hamiltonians, initial data, densities and formulas. Knows no solver."""
