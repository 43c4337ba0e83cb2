"""Errors, residuals and known answers, as plain data. Training never sees any of it."""
