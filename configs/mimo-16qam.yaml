# Makes checkpoints/mimo-16qam.safetensors.
link:
  waveform: {prototype: hermite}
  modulation: 16qam
  users: 4
  rx_antennas: 4
detector:
  layers: 12
  damping: 0.7
  split_damping: true
  frame_adaptive: false
  residual_adaptive: true
  noise_floor: 1.0e-3
  strong_edges: null
training:
  steps: 160
  batch_size: 4
  snr_db: [10, 19]
  snr_weight: 0.5
  loss_exponent: 0.5
  importance_sampling: false
  learning_rate_half_life: 55
  other_links:
    - {waveform: {prototype: hermite, symbols: 2}, users: 4, rx_antennas: 4}
    - {waveform: {prototype: hermite, symbols: 2}, users: 2, rx_antennas: 2}
  other_snr_db: [16, 40]
  other_frames: 1
  other_weight: 0.3
  validate_every: 80
  validation_frames: 32
  validation_snr_db: 12
  show_untrained: false
evaluation:
  snr_db: [12]
  frames: 32
  baselines: [gabp, mf_bound]
