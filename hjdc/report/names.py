"""The figures' names, which a config is checked against without importing matplotlib."""

NAMES = (
    *("loss", "errors", "mismatch", "bound", "energy"),
    *("field", "error_map", "heat_maps", "surface", "fronts", "diagonal"),
    *("sheets", "density"),
    *("phase", "orbits", "plane", "closed_loop", "cost", "starts", "fan", "policy"),
    *("level_sets", "arrival", "plays"),
)
NEED_A_PLANE = (
    *("field", "heat_maps", "surface", "fronts", "orbits"),
    *("level_sets", "arrival", "plays"),
)
