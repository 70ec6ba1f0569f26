format_version: 2
seed: 0
link:
  waveform:
    type: afbm
    subcarriers: 24
    fft_size: 48
    chirp_size: 40
    symbols: 8
    prototype: hermite
    taper: 0.0
    max_doppler: 2.0
    guard: 1.0
    c1: null
    c2: null
    spreading_c1: null
    spreading_c2: null
  channel:
    profile: random
    paths: 2
    max_delay: 3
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
  modulation: qpsk
  domain: filtered
  pilot_share: 0.2
  pilot_sequence: null
detector:
  type: joint
  rounds: 2
  detector: ep
  layers: 2
  detector_options:
    steps: 3
  solver_steps: 2
  constant: false
training:
  steps: 2
  batch_size: 2
  snr_db: [8.0, 20.0]
  snr_weight: 1.0
  loss_exponent: 1.0
  importance_sampling: true
  learning_rate: 0.03
  learning_rate_half_life: 80.0
  gradient_clip: 0.05
  validate_every: 50
  validation_frames: 2
  validation_snr_db: null
  checkpoint_every: 10
  learn_prototype: false
  prototype_learning_rate: 0.003
  emission_beyond_bins: 112.0
  emission_weight: 0.0
  papr_weight: 0.0
  seed: null
  start_from: null
  loss: cross_entropy
  loss_layers: last
  optimizer:
    type: adam
  show_untrained: false
  channel_weight: 0.01
  learn_pilot: true
evaluation:
  snr_db: [10.0]
  frames: 4
  precision: null
  min_frames: 256
  importance_sampling: false
  target_ber: 0.001
  baselines: [true_channel, joint_tuned]
  gabp_iterations: 20
  gabp_damping: 0.5
  ep_iterations: 10
  ep_damping: 0.2
  tuning_frames: 8
  batch_size: 16
  true_channel_detector: null
  estimate_noise: false
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  threads: null
  callbacks: []
  loggers: []
