"""The configs, shipped as the package `hjdc.configs`."""
