format_version: 5
seed: 0
link:
  waveform:
    type: afbm
    subcarriers: 32
    fft_size: 64
    chirp_size: 64
    symbols: 2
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
    paths: 3
    max_delay: 4
    max_doppler: 2.0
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
detector:
  type: unfolded_gabp
  layers: 3
  damping: 0.5
  split_damping: true
  frame_adaptive: true
  residual_adaptive: true
  noise_floor: 0.0
  strong_edges: 16
  backend: auto
  antennas: null
training:
  steps: 4
  batch_size: 8
  snr_db: [6.0, 16.0]
  snr_weight: 0.5
  loss_exponent: 0.5
  importance_sampling: true
  learning_rate: 0.03
  learning_rate_half_life: 100.0
  gradient_clip: 0.05
  validate_every: 10
  validation_frames: 32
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
  learn_pilot: false
  aclr_weight: 0.0
  other_links: []
  other_snr_db: [8.0, 60.0]
  other_frames: 3
  other_weight: 0.1
  frames_per_turn: 1
  unknown_noise: 0.0
evaluation:
  gabp_iterations: 20
  gabp_damping: 0.5
  ep_iterations: 10
  ep_damping: 0.2
  oamp_iterations: 10
  mrc_iterations: 10
  true_channel_detector: null
  snr_db: [6.0]
  frames: 16
  precision: null
  min_frames: 256
  importance_sampling: true
  target_ber: 0.001
  target_bler: null
  metric: null
  metrics: {}
  baselines: [lmmse, ep]
  estimate_noise: false
  tuning_frames: 32
  batch_size: 16
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  threads: null
  callbacks: []
  loggers: []
