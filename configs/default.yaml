# Every other config, and every flag, is laid over this one.
# docs/reference/configuration.md lists all keys with their defaults.
link:
  waveform:
    type: afbm
    prototype: [hermite, phydyas]
  modulation: qpsk
detector:
  type: unfolded_gabp
