# Makes checkpoints/hermite-qpsk-coded-no-feedback.safetensors.
link:
  waveform: {prototype: hermite}
  pilot_share: 0.08
  domain: time
  code_rate: 0.5
  decoder_iterations: 80
detector:
  type: joint
  rounds: 6
  detector: ep
  layers: [1, 1, 1, 1, 1, 2]
  detector_options: {steps: 4}
training:
  steps: 400
  batch_size: 8
  snr_db: [1, 10]
  snr_weight: 0
  importance_sampling: false
  learning_rate: 0.05
  learning_rate_half_life: 110
  channel_weight: 0.2
  gradient_clip: 0.1
  validate_every: 100
  validation_snr_db: 5
  loss_exponent: 1
  validation_frames: 128
  show_untrained: false
evaluation:
  snr_db: [6, 8, 10]
  importance_sampling: true
  baselines: [true_channel]
  frames: 512
