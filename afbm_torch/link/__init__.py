"""A waveform and a channel together: the matrix that a detector sees, and keyed frames."""
