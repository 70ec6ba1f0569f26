"""Sweeps of error rates, with their statistics and costs."""
