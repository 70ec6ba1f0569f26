# Makes checkpoints/phydyas-16qam-ep.safetensors.
link:
  waveform: {prototype: phydyas}
  modulation: 16qam
  domain: time
detector: {type: unfolded_ep, layers: 8, steps: 8}
training:
  steps: 300
  snr_db: [18, 30]
  learning_rate: 0.04
  learning_rate_half_life: 100
  validate_every: 100
  validation_snr_db: 22
evaluation: {snr_db: [18, 22, 26, 30], importance_sampling: true, baselines: [lmmse, mf_bound]}
