training:
  steps: 2
  validation_frames: 4
link:
  waveform:
    prototype: hermite
    subcarriers: 24
    fft_size: 48
    chirp_size: 40
    symbols: 3
  channel:
    max_delay: 3
detector:
  layers: 2
evaluation:
  snr_db: 10
  frames: 8
  baselines: lmmse
format_version: 2
over:
  training.seed: [0]
