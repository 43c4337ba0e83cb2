"""From the command line and problem files to a checked config."""
