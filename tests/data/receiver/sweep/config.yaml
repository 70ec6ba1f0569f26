format_version: 2
seed: 0
evaluation:
  snr_db: [10.0]
  frames: 16
  precision: null
  min_frames: 256
  importance_sampling: false
  target_ber: 0.001
  baselines: [joint_tuned, pilot_lmmse, gabp]
  gabp_iterations: 20
  gabp_damping: 0.5
  ep_iterations: 10
  ep_damping: 0.2
  tuning_frames: 8
  batch_size: 16
  true_channel_detector: null
  estimate_noise: false
  oamp_iterations: 10
  mrc_iterations: 10
  metric: null
  target_bler: null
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
    max_doppler: 1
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
  domain: time
  pilot_share: 0.2
  pilot_sequence: null
