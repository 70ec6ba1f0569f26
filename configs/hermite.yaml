# The default run on the Hermite filter alone.
link:
  waveform: {prototype: hermite}
