"""Figures, tables and HTML from plain data. Computes nothing."""
