# Trains the receiver general-joint from scratch. general-joint-tuned goes on to the shipped weights.
link:
  waveform: {prototype: hermite}
  pilot_share: 0.08
  domain: time
detector:
  type: joint
  rounds: 16
  layers: [1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 5]
  detector_options:
    steps: [5, 5, 6, 6, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8, 14]
    # With more in the early rounds, the variances of an unfinished solve make the taps overshoot.
    residual_weight: [15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 150]
    # The beams have undone the antennas' correlation.
    antenna_steps: 0
  slots: 10
  feedback: auto
  network: 24
  memory: true
  tolerance: 0.001
  any_modulation: true
  gradient_decay: 0.6
training:
  steps: 1000
  batch_size: 1
  snr_db: [8, 24]
  other_links: random
  other_frames: 8
  other_weight: 12
  channel_weight: 0.4
  learning_rate: 0.015
  learning_rate_half_life: 300
  gradient_clip: 0.3
  checkpoint_every: 20
  validate_every: 250
  validation_snr_db: 15
  validation_frames: 32
  show_untrained: false
evaluation:
  snr_db: [15]
  baselines: [true_channel]
  frames: 64
