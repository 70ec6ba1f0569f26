"""Waveforms as linear maps with an adjoint, and their metrics."""
