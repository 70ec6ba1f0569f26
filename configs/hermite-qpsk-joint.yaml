# Makes checkpoints/hermite-qpsk-joint.safetensors.
link:
  waveform: {prototype: hermite}
  pilot_share: 0.06
  domain: time
detector:
  type: joint
  rounds: 5
  detector: gabp
  layers: [2, 3, 3, 4, 10]
  detector_options: {strong_edges: [8, 8, 8, 8, 16]}
training:
  steps: 400
  batch_size: 8
  snr_db: [10, 26]
  snr_weight: 0
  loss_exponent: 0.5
  learning_rate: 0.06
  learning_rate_half_life: 100
  gradient_clip: 0.02
  validate_every: 100
  validation_snr_db: 15
  validation_frames: 128
  show_untrained: false
evaluation:
  snr_db: [12, 15, 18]
  importance_sampling: true
  frames: 512
