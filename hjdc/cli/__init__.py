"""The command line, and the only part that knows Hydra: schema, run folders, sweeps, commands."""
