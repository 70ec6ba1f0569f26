"""Gaussian belief propagation. Start reading at `stages.py`."""
