"""Sensing: sweeps over simulated scenes, and the targets in a user's samples."""
