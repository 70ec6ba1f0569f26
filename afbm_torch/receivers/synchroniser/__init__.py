"""From a stream of samples to frames that a receiver takes: peaks, candidates, a choice, a cut."""
