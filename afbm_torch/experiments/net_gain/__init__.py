"""Coded waveforms through an amplifier, at equal bandwidth, time and information."""
