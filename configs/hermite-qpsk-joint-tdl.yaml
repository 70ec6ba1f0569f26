# Makes the weights of hermite-qpsk-joint-tdl. The shipped file keeps a learned pilot sequence.
link:
  waveform: {prototype: hermite}
  channel: {profile: tdl-c, fractional_delays: true, sinusoids: 20}
  pilot_share: 0.12
  domain: time
detector:
  type: joint
  rounds: 8
  layers: [1, 1, 2, 2, 2, 2, 3, 8]
  detector_options: {steps: [5, 5, 5, 5, 5, 6, 6, 10]}
training:
  start_from: general-qpsk-joint
  steps: 160
  batch_size: 4
  snr_db: [12, 24]
  other_links: receiver-mixture
  other_snr_db: [6, 26]
  other_frames: 1
  other_weight: 0.3
  learning_rate: 0.015
  learning_rate_half_life: 50
  gradient_clip: 0.02
  validate_every: 80
  validation_snr_db: 17
  validation_frames: 32
  show_untrained: false
evaluation:
  snr_db: [17]
  importance_sampling: false
  baselines: [true_channel]
  frames: 64
