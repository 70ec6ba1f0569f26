"""Detectors in other tools' formats."""
