# Makes checkpoints/mimo-16qam-ep.safetensors.
link:
  waveform: {prototype: hermite, subcarriers: 32, fft_size: 64, chirp_size: 64, symbols: 2}
  modulation: 16qam
  domain: time
  users: 4
  rx_antennas: 4
links:
  - {name: low, channel: {max_delay: 4}}
  - {name: medium-a, channel: {max_delay: 4, correlation: medium-a}}
detector:
  type: unfolded_ep
  layers: 12
  steps: 3
  antenna_steps: 6
  group_size: 32
  residual_weight: 10
  safeguards: true
  exact_up_to: 0
training:
  steps: 200
  batch_size: 24
  snr_db: [12, 19]
  snr_weight: 0.5
  loss_exponent: 0.7
  importance_sampling: false
  learning_rate: 0.07
  learning_rate_half_life: 70
  # With as many rows as columns, the same correlation takes 10 dB more.
  other_links:
    - waveform: {type: afdm, size: 32}
      channel: {max_delay: 3, correlation: medium-a}
      domain: time
      users: 4
      rx_antennas: 4
  other_snr_db: [23, 34]
  other_frames: 1
  other_weight: 0.5
  validate_every: 100
  validation_frames: 128
  validation_snr_db: 15
  show_untrained: false
evaluation:
  snr_db: [12, 15]
  baselines: [lmmse]
  importance_sampling: false
  frames: 128
