"""Detectors: `detector(y, H, noise_var)` gives LLRs."""
