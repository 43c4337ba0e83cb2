"""The mathematics: Hamiltonians, their derivatives, densities and control. Knows no solver."""
