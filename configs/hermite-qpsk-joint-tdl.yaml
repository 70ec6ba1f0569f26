# Makes checkpoints/hermite-qpsk-joint-tdl.safetensors.
link:
  waveform: {prototype: hermite}
  channel: {profile: tdl-c, fractional_delays: true, sinusoids: 20}
  pilot_share: 0.12
  domain: time
detector:
  type: joint
  rounds: 5
  detector: ep
  layers: [1, 2, 3, 3, 6]
  detector_options: {steps: [6, 6, 6, 6, 10]}
training:
  steps: 400
  batch_size: 8
  snr_db: [14, 26]
  snr_weight: 0
  loss_exponent: 0.5
  learning_rate: 0.06
  learning_rate_half_life: 100
  gradient_clip: 0.02
  validate_every: 100
  validation_snr_db: 18
  importance_sampling: false
  learn_pilot: sequence
  prototype_learning_rate: 0.02
  validation_frames: 128
  show_untrained: false
evaluation:
  snr_db: [15, 18, 21]
  frames: 512
  importance_sampling: false
