# Makes checkpoints/phydyas-16qam-ep.safetensors.
link:
  waveform: {prototype: phydyas}
  modulation: 16qam
  domain: time
detector:
  type: unfolded_ep
  layers: 6
  steps: 16
  residual_weight: 100
  safeguards: true
  exact_up_to: 64
training:
  steps: 150
  snr_db: [19, 30]
  snr_weight: 0.5
  loss_exponent: 0.7
  learning_rate_half_life: 50
  validate_every: 150
  validation_snr_db: 22
  other_links: mixed-in
  other_snr_db: [16, 60]
  other_weight: 0.5
  validation_frames: 128
  show_untrained: false
evaluation:
  snr_db: [18, 22, 26, 30]
  importance_sampling: auto
  baselines: [lmmse, mf_bound]
  frames: 512
