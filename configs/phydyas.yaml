# The default run on the PHYDYAS filter alone.
link:
  waveform: {prototype: phydyas}
