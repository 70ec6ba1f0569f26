# Makes checkpoints/hermite-16qam.safetensors.
link:
  waveform: {prototype: hermite}
  modulation: 16qam
detector:
  layers: 8
  damping: 0.7
  split_damping: true
  frame_adaptive: true
  residual_adaptive: true
  noise_floor: 4.0e-4
  strong_edges: null
training:
  steps: 600
  snr_db: [19, 28]
  snr_weight: 0.5
  loss_exponent: 0.5
  importance_sampling: false
  learning_rate_half_life: 150
  validate_every: 600
  other_links:
    - mixed-in
    # What gains on AFBM first falls behind classic GaBP on OFDM at a high SNR.
    - {waveform: {type: ofdm, subcarriers: 64, symbols: 2}, channel: {max_doppler: [0, 1]}}
    - {waveform: {type: ofdm, subcarriers: 32, symbols: 4}, channel: {max_doppler: [0, 1]}}
    - {waveform: {type: ofdm, subcarriers: 32, symbols: 4}, channel: {paths: 2, max_doppler: 1}}
    # In the time domain it locks on to its errors sooner.
    - {waveform: {prototype: hermite, symbols: 2}, channel: {paths: [2, 4]}, domain: time}
    - {waveform: {prototype: hermite, symbols: 3}, channel: {paths: [2, 3]}, domain: time}
  other_snr_db: [14, 60]
  other_frames: 4
  other_weight: 0.08
  validation_frames: 128
  show_untrained: false
evaluation:
  snr_db: [18, 22, 26]
  importance_sampling: auto
  frames: 512
  tuning_frames: 512
  baselines: [gabp_tuned, gabp, lmmse, mf_bound]
