# Makes checkpoints/phydyas-qpsk.safetensors.
link:
  waveform: {prototype: phydyas}
detector:
  layers: 5
  damping: 0.7
  split_damping: true
  frame_adaptive: true
  residual_adaptive: true
training:
  steps: 300
  snr_db: [12, 18]
  snr_weight: 0.5
  loss_exponent: 0.5
  validate_every: 300
