# Makes checkpoints/general-qpsk.safetensors.
link: {modulation: qpsk}
links:
  - {waveform: {prototype: hermite}}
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
  layers: 10
  damping: 0.6
  split_damping: true
  frame_adaptive: true
  residual_adaptive: true
  noise_floor: 2.0e-3
  strong_edges: null
training:
  steps: 600
  batch_size: 56
  snr_db: [8, 60]
  snr_weight: 0
  loss_exponent: 0.5
  importance_sampling: false
  learning_rate_half_life: 140
  validate_every: 300
  validation_frames: 32
  validation_snr_db: 16
  show_untrained: false
evaluation:
  snr_db: [10, 14, 20, 30, 60]
  importance_sampling: auto
  baselines: [gabp, lmmse]
  gabp_iterations: 10
  frames: 512
