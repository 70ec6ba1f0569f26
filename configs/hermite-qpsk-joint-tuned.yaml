# Makes checkpoints/hermite-qpsk-joint.safetensors: the general receiver, fine-tuned for a weak pilot.
link:
  waveform: {prototype: hermite}
  pilot_share: 0.06
  domain: time
training:
  start_from: general-qpsk-joint
  steps: 100
  batch_size: 6
  snr_db: [10, 20]
  other_links: receiver-mixture
  other_frames: 1
  other_weight: 0.3
  learning_rate: 0.015
  learning_rate_half_life: 40
  gradient_clip: 0.02
  validation_frames: 16
  show_untrained: false
evaluation:
  snr_db: [15]
  baselines: [true_channel]
  frames: 64
