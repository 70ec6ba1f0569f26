# Makes checkpoints/mimo-16qam-ep.safetensors.
link:
  waveform: {prototype: hermite, subcarriers: 32, fft_size: 64, chirp_size: 64, symbols: 2}
  modulation: 16qam
  domain: time
  users: 4
  rx_antennas: 4
links:
  - {name: low, channel: {max_delay: 4}}
  - {name: medium-a, channel: {max_delay: 4, correlation: [0.3, 0.3874]}}
detector:
  type: unfolded_ep
  layers: 12
  steps: 4
  antenna_steps: 6
  stream_blocks: true
  group_size: 32
  residual_weight: 10
  safeguards: true
  exact_up_to: 0
  lmmse_fallback: true
training:
  steps: 150
  batch_size: 48
  snr_db: [13, 19]
  snr_weight: 0.5
  loss_exponent: 0.7
  importance_sampling: false
  learning_rate: 0.05
  learning_rate_half_life: 60
  validate_every: 50
  validation_frames: 96
  validation_snr_db: 15
  show_untrained: false
evaluation:
  snr_db: [12, 15]
  baselines: [lmmse]
  importance_sampling: false
  frames: 128
