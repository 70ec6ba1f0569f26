# Makes checkpoints/hermite-qpsk.safetensors.
link:
  waveform: {prototype: hermite}
detector: {layers: 5, damping: 0.7}
training: {steps: 400, snr_db: [12, 18], learning_rate_half_life: 100, validate_every: 200}
