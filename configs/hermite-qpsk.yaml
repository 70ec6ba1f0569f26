# Makes checkpoints/hermite-qpsk.safetensors.
link:
  waveform: {prototype: hermite}
detector:
  layers: 5
  damping: 0.7
  split_damping: true
  frame_adaptive: true
  residual_adaptive: true
  noise_floor: 2.0e-3
  strong_edges: null
training:
  steps: 400
  snr_db: [12, 18]
  snr_weight: 0.5
  loss_exponent: 0.5
  learning_rate_half_life: 90
  validate_every: 400
  other_links: mixed-in
  other_weight: 0.2
  validation_frames: 128
  show_untrained: false
evaluation:
  snr_db: [8, 12, 16]
  frames: 512
  importance_sampling: false
  tuning_frames: 512
  baselines: [gabp_tuned, gabp, lmmse, mf_bound]
