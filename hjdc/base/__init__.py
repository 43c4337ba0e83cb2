"""What every part needs: errors, files, progress, threads, processes and devices."""

__version__ = "0.2.0"
