# Trains a receiver for the link of hermite-16qam-joint, by the recipe of general-16qam-joint.
# The shipped file has the weights of general-joint.
link:
  waveform: {prototype: hermite}
  modulation: 16qam
  pilot_share: 0.08
  domain: time
detector:
  type: joint
  rounds: 8
  layers: [1, 1, 2, 2, 2, 2, 3, 8]
  detector_options:
    steps: [5, 5, 6, 6, 6, 6, 8, 14]
    # With more in the early rounds, the variances of an unfinished solve make the taps overshoot.
    residual_weight: [15, 15, 15, 15, 15, 15, 30, 150]
training:
  steps: 480
  batch_size: 2
  snr_db: [13, 33]
  other_links: receiver-mixture
  other_snr_db: [13, 33]
  other_frames: 4
  other_weight: 6
  learning_rate: 0.04
  learning_rate_half_life: 120
  gradient_clip: 0.1
  validate_every: 120
  validation_snr_db: 22
  validation_frames: 64
  show_untrained: false
evaluation:
  snr_db: [22]
  baselines: [true_channel]
  frames: 64
