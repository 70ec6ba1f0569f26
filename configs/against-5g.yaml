# Our joint receiver against 5G's DMRS and against embedded pilots, at equal rate.
link:
  channel: {profile: tdl-c, delay_spread_ns: 300, fractional_delays: true, sinusoids: 8}
  decoder_iterations: 80
comparison:
  # 10 resource blocks at 30 kHz, and one slot of 14 symbols whose prefixes have 9 whole samples.
  bandwidth_hz: 3.6e6
  frame_seconds: 501.67e-6
  carrier_hz: 4e9
  speeds_kmh: [30, 250, 500]
  rates: [0.8, 1.7]
  antennas: [{users: 1, rx_antennas: 1}, {users: 2, rx_antennas: 4}]
  reference: [5G OFDM, "5G OFDM, two users", 5G DFT-s-OFDM]
  frames: 384
  validation_frames: 16
  goodput_frames: 32
  contenders:
    - name: 5G OFDM
      only: {users: 1}
      waveform: &ofdm {type: ofdm, subcarriers: 120, prefix_length: 9}
      # The FFT window starts early, so that the prefix also covers the first path's precursor.
      timing_offset: 2
      pilot_layout: &any_dmrs {type: dmrs, symbols: [4, 3, 2, 1], with_data: [true, false]}
      receiver: &wiener {type: pilot, estimator: wiener, detector: [lmmse, unfolded_ep, ep]}
    - name: 5G OFDM, two users
      only: {users: 2}
      waveform: *ofdm
      timing_offset: 2
      pilot_layout: *any_dmrs
      # On validation frames this is as good as ten iterations, and ahead of LMMSE and unfolded EP.
      receiver: {type: pilot, estimator: wiener, detector: {type: ep, iterations: 3, damping: 0.6}}
    - name: 5G DFT-s-OFDM
      only: &whole_list {users: 1, speed_kmh: 500}
      waveform: &dfts {type: dfts_ofdm, subcarriers: 120, prefix_length: 9}
      timing_offset: 2
      pilot_layout: {type: dmrs, symbols: [4, 3, 2]}
      receiver: *wiener
    - name: 5G OFDM, true channel
      only: *whole_list
      waveform: *ofdm
      timing_offset: 2
      pilot_layout: dmrs
      receiver: [lmmse, unfolded_ep, ep]
    - name: 5G DFT-s-OFDM, true channel
      only: *whole_list
      waveform: *dfts
      timing_offset: 2
      pilot_layout: {type: dmrs, symbols: 3}
      receiver: [lmmse, unfolded_ep, ep]
    - name: AFDM, embedded
      only: *whole_list
      waveform: afdm
      pilot_layout: &embedded {type: embedded, margin: [2, 0]}
      pilot_share: &embedded_shares [0.16, 0.1, 0.22]
      # On one long block, exact EP takes seconds a frame, and is no better on validation frames.
      receiver: &once {type: pilot, estimator: [wiener, peaks], detector: unfolded_ep}
    - name: OTFS, embedded
      only: *whole_list
      # With few Doppler bins, the guard across all of them takes few symbols.
      waveform: {type: otfs, doppler_bins: 4}
      pilot_layout: *embedded
      pilot_share: *embedded_shares
      receiver: *once
    - name: OFDM, DMRS, joint
      only: *whole_list
      waveform: *ofdm
      timing_offset: 2
      pilot_layout: &fewer_dmrs {type: dmrs, symbols: [4, 3, 2, 1]}
      receiver: general-joint
    - name: OFDM, DMRS, untrained joint
      only: *whole_list
      waveform: *ofdm
      timing_offset: 2
      pilot_layout: *fewer_dmrs
      # The settings of general-joint, whose networks give 0 before training.
      receiver:
        type: joint
        rounds: 16
        layers: [1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 5]
        detector_options:
          steps: [5, 5, 6, 6, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8, 14]
          residual_weight: [15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 150]
          antenna_steps: 0
        slots: 10
        feedback: auto
        memory: true
        tolerance: 0.001
    # These two are our best at 500 km/h, in the mean over both rates. So they run everywhere.
    - name: OFDM, superimposed, joint
      only: {users: 1}
      waveform: *ofdm
      timing_offset: 2
      pilot_share: [0.12, 0.07, 0.18, 0.04]
      receiver: general-joint
    - name: OTFS, superimposed, joint
      only: {users: 1}
      waveform: &otfs {type: otfs, doppler_bins: 14}
      pilot_share: &shares [0.12, 0.07, 0.18]
      receiver: general-joint
    # With two users, trying a share takes minutes. On validation frames of OFDM at 500 km/h and
    # the higher rate, this one is as good as 0.04, and ahead of 0.12 and 0.18.
    - name: OFDM, superimposed, joint, two users
      only: {users: 2}
      waveform: *ofdm
      timing_offset: 2
      pilot_share: 0.07
      receiver: general-joint
    - name: OTFS, superimposed, joint, two users
      only: {users: 2}
      waveform: *otfs
      pilot_share: 0.07
      receiver: general-joint
    - name: AFDM, superimposed, joint
      only: *whole_list
      waveform: afdm
      pilot_share: *shares
      receiver: general-joint
    - name: AFBM, superimposed, joint
      only: *whole_list
      waveform: {type: afbm, prototype: hermite, chirp_size: 132}
      pilot_share: *shares
      receiver: general-joint
  notes:
    - The DMRS has the standard's powers. A true channel's link still sends the DMRS that is best
      for `wiener` at 500 km/h, which is four symbols for OFDM and three for DFT-s-OFDM.
    - The Wiener estimator knows the channel's delay profile and Doppler spectrum. The joint
      receiver knows only the largest delay and Doppler. It was trained on links drawn at random,
      among which are TDL-C channels.
    - The joint receiver feeds the decoder's output back, and the others detect once.
    - AFBM is a burst, whose tails take time.
quick:
  comparison:
    speeds_kmh: [500]
    rates: [0.8]
    antennas: [{users: 1, rx_antennas: 1}]
    frames: 32
    validation_frames: 4
    most_values: 2
    goodput_frames: 0
