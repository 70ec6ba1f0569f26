# Makes checkpoints/phydyas-16qam-ep.safetensors.
link:
  waveform: {prototype: phydyas}
  modulation: 16qam
  domain: time
detector: {type: unfolded_ep, layers: 6, steps: 16, residual_weight: 1000}
training:
  steps: 110
  batch_size: 32
  snr_db: [19, 27]
  learning_rate: 0.03
  learning_rate_half_life: 40
  validate_every: 110
  validation_snr_db: 22
evaluation: {snr_db: [18, 22, 26, 30], importance_sampling: true, baselines: [lmmse, mf_bound]}
