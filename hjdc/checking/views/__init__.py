"""The data behind the figures."""
