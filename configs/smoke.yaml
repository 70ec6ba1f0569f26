# A whole run at small sizes, to check an installation. Its numbers mean nothing.
link:
  waveform: {subcarriers: 32, fft_size: 64, chirp_size: 64, symbols: 2}
  channel: {max_delay: 4}
detector: {layers: 3}
training:
  steps: 20
  batch_size: 8
  snr_db: [6, 16]
  validate_every: 10
  validation_frames: 32
  checkpoint_every: 10
  show_untrained: false
evaluation: {snr_db: [4, 10, 16], frames: 64, tuning_frames: 32}
