# Makes checkpoints/hermite-qpsk-coded-no-feedback.safetensors.
link:
  waveform: {prototype: hermite}
  pilot_share: 0.08
  domain: time
  code_rate: 0.5
  decoder_iterations: 80
detector:
  type: joint
  rounds: 8
  layers: [1, 1, 2, 2, 2, 2, 3, 8]
  detector_options: {steps: [5, 5, 5, 5, 5, 6, 6, 10]}
training:
  start_from: general-qpsk-joint
  steps: 80
  batch_size: 4
  snr_db: [1, 10]
  other_links: receiver-mixture
  other_snr_db: [6, 26]
  other_frames: 1
  other_weight: 0.3
  learning_rate: 0.015
  learning_rate_half_life: 30
  channel_weight: 0.2
  gradient_clip: 0.1
  validate_every: 80
  validation_snr_db: 5
  loss_exponent: 1
  validation_frames: 32
  show_untrained: false
evaluation:
  snr_db: [8]
  baselines: [true_channel]
  frames: 32
