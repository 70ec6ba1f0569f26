# Makes checkpoints/hermite-16qam.safetensors.
link:
  waveform: {prototype: hermite}
  modulation: 16qam
detector:
  layers: 8
  damping: 0.7
  split_damping: true
  frame_adaptive: true
  residual_adaptive: true
training:
  steps: 360
  snr_db: [19, 28]
  snr_weight: 0.5
  loss_exponent: 0.5
  importance_sampling: false
  learning_rate_half_life: 100
  validate_every: 180
evaluation: {snr_db: [18, 22, 26], importance_sampling: true}
