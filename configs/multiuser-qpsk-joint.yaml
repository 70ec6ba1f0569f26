# Fine-tunes the general receiver for the link of multiuser-qpsk-joint.
# The shipped file has the weights of general-joint.
link:
  waveform: {prototype: hermite}
  channel: {fractional_delays: true}
  pilot_share: 0.08
  domain: time
  users: 2
  rx_antennas: 4
detector:
  type: joint
  rounds: 8
  layers: [1, 1, 2, 2, 2, 2, 3, 8]
  detector_options: {steps: [5, 5, 5, 5, 5, 6, 6, 10]}
training:
  start_from: general-qpsk-joint
  steps: 100
  batch_size: 2
  snr_db: [0, 20]
  other_links: receiver-mixture
  other_snr_db: [6, 26]
  other_frames: 1
  other_weight: 0.3
  learning_rate: 0.015
  learning_rate_half_life: 40
  gradient_clip: 0.02
  validate_every: 50
  validation_snr_db: 4
  validation_frames: 16
  show_untrained: false
evaluation:
  snr_db: [4]
  importance_sampling: false
  baselines: [true_channel]
  frames: 32
