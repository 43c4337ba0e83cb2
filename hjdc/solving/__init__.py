"""The survey, the plan, the sources of labelled points, and `solve`."""
