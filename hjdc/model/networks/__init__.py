"""The networks, dense and local, in torch and in C."""
