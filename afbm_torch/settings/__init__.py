"""Links, detectors and runs to and from plain settings."""
