# Makes checkpoints/general-16qam-ep.safetensors.
link: {modulation: 16qam}
links:
  - {name: hermite, waveform: {prototype: hermite}}
  - name: hermite-time
    waveform: {prototype: hermite}
    channel: {paths: [2, 4], max_doppler: [0, 4]}
    domain: time
  - name: small-affine
    waveform: {prototype: hermite, subcarriers: 32, fft_size: 64, chirp_size: 64, symbols: 2}
    channel: {max_delay: 4}
    domain: affine
  - {name: afdm, waveform: {type: afdm, size: 128}, channel: {paths: [2, 6], max_delay: 8}}
  - name: ofdm
    waveform: {type: ofdm, subcarriers: 32, symbols: 4, prefix_length: 8}
    channel: {max_delay: 8, max_doppler: [0, 1]}
  - {name: matrix-32x32, waveform: {type: matrix, rows: 32, columns: 32}}
  - {name: correlated-48x24, waveform: {type: matrix, rows: 48, columns: 24, correlation: 0.5}}
detector:
  type: unfolded_ep
  layers: 8
  steps: 20
  residual_weight: 100
  safeguards: true
  exact_up_to: 64
training:
  steps: 200
  batch_size: 56
  snr_db: [16, 60]
  snr_weight: 0
  loss_exponent: 0.7
  importance_sampling: false
  learning_rate_half_life: 70
  validate_every: 50
  validation_frames: 64
  validation_snr_db: 26
  show_untrained: false
evaluation:
  snr_db: [16, 22, 28, 40, 60]
  importance_sampling: auto
  baselines: [lmmse]
  frames: 512
