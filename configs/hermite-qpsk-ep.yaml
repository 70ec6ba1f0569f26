# Makes checkpoints/hermite-qpsk-ep.safetensors, the receivers' reference with the true channel.
link:
  waveform: {prototype: hermite}
  domain: time
links:
  - {name: hermite}
  - {name: phydyas, waveform: {prototype: phydyas}}
  - {name: tdl-c, channel: {profile: tdl-c, fractional_delays: true, sinusoids: 20}}
detector: {type: unfolded_ep, layers: 6, steps: 12, residual_weight: 100}
training:
  steps: 110
  batch_size: 24
  snr_db: [11, 28]
  snr_weight: 0.5
  loss_exponent: 0.5
  importance_sampling: true
  learning_rate_half_life: 40
  validate_every: 110
  validation_snr_db: 15
  validation_frames: 128
  show_untrained: false
evaluation:
  snr_db: [12, 15, 18]
  importance_sampling: auto
  baselines: [lmmse, mf_bound]
  frames: 512
