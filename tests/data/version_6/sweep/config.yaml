format_version: 5
seed: 0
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
  importance_sampling: false
  target_ber: 0.001
  target_bler: null
  metric: null
  metrics: {}
  baselines: [lmmse, ep]
  estimate_noise: false
  tuning_frames: 512
  batch_size: 16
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
