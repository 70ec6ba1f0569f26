format_version: 4
seed: 0
link:
  waveform:
    type: afdm
    size: 64
    max_doppler: 2.0
    guard: 1.0
    c1: null
    c2: null
  channel:
    profile: random
    paths: 3
    max_delay: 2
    max_doppler: 1.0
    doppler_unit: frame
    speed_kmh: null
    carrier_hz: 4000000000.0
    sample_rate_hz: 3840000.0
    delay_spread_ns: null
    gain_error: 0.0
    doppler_error: 0.0
    fractional_delays: false
    sinusoids: 1
    integer_dopplers: false
  modulation: 16qam
  domain: affine
  pilot_share: 0.3
  pilot_sequence: null
detector:
  type: joint
  rounds: 8
  detector: ep
  layers: [1, 1, 2, 2, 2, 2, 3, 8]
  detector_options:
    steps: [5, 5, 6, 6, 6, 6, 8, 14]
    residual_weight: [15, 15, 15, 15, 15, 15, 30, 150]
  solver_steps: 2
  constant: false
  feedback: 0
  slots: 6
  off_grid: true
training:
  steps: 1
  batch_size: 2
  snr_db: [13.0, 33.0]
  snr_weight: 0.0
  loss_exponent: 0.5
  importance_sampling: false
  learning_rate: 0.03
  learning_rate_half_life: 100.0
  gradient_clip: 0.05
  validate_every: 50
  validation_frames: 2
  validation_snr_db: 22.0
  checkpoint_every: 25
  learn_prototype: false
  prototype_learning_rate: 0.003
  emission_beyond_bins: 112.0
  emission_weight: 0.0
  papr_weight: 0.0
  seed: null
  start_from: general-16qam-joint
  loss: cross_entropy
  loss_layers: last
  optimizer:
    type: adam
  show_untrained: true
  channel_weight: 0.02
  learn_pilot: false
  aclr_weight: 0.0
  other_links: []
  other_snr_db: [8.0, 60.0]
  other_frames: 3
  other_weight: 0.1
  frames_per_turn: 4
  unknown_noise: 0.3
evaluation:
  gabp_iterations: 20
  gabp_damping: 0.5
  ep_iterations: 10
  ep_damping: 0.2
  oamp_iterations: 10
  mrc_iterations: 10
  true_channel_detector: null
  snr_db: [17.0]
  frames: 4
  precision: null
  min_frames: 256
  importance_sampling: true
  target_ber: 0.001
  target_bler: null
  metric: null
  metrics: {}
  baselines: []
  estimate_noise: false
  tuning_frames: 512
  batch_size: 16
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  threads: null
  callbacks: []
  loggers: []
