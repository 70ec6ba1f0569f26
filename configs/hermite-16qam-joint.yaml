# Makes checkpoints/hermite-16qam-joint.safetensors.
link:
  waveform: {prototype: hermite}
  modulation: 16qam
  pilot_share: 0.08
  domain: time
detector:
  type: joint
  rounds: 5
  detector: ep
  layers: [1, 1, 2, 2, 6]
  detector_options: {steps: [6, 6, 8, 8, 14], residual_weight: 300}
training:
  steps: 400
  batch_size: 8
  snr_db: [18, 33]
  snr_weight: 0
  loss_exponent: 0.5
  learning_rate: 0.06
  learning_rate_half_life: 100
  gradient_clip: 0.02
  validate_every: 100
  validation_snr_db: 22
  validation_frames: 128
  show_untrained: false
evaluation:
  snr_db: [19, 22, 25]
  importance_sampling: true
  frames: 512
