"""Faster copies of the torch code. `choice.py` chooses among them, by device."""
