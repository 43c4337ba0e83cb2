"""ψ: networks, time windows, the `Solution` and its file format."""
