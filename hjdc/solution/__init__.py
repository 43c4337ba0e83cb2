"""`solve`, the `Solution` that it returns, and that solution's files and exports."""
