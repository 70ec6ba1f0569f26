# Links that the shipped receivers train on beside their own, as `training.other_links`.
# TDL-A, TDL-D, EVA and OFDM are left out, so that they can serve as a test.
links:
  - name: hermite-weak-pilot
    waveform: {prototype: hermite}
    channel: {fractional_delays: true}
    pilot_share: 0.06
    domain: time
  - name: hermite-tdl-c
    waveform: {prototype: hermite}
    channel: {profile: tdl-c, fractional_delays: true, sinusoids: 20}
    pilot_share: 0.12
    domain: time
  - name: afdm-short
    waveform: {type: afdm, size: 128}
    channel: {paths: [2, 4], max_delay: 10, max_doppler: 4, fractional_delays: true}
    pilot_share: 0.25
    domain: time
  - name: hermite-offsets
    waveform: {prototype: hermite}
    channel: {exact_delays: true, timing_offset: [-2, 2], carrier_offset_hz: [-3000, 3000]}
    pilot_share: 0.07
    domain: time
  - name: hermite-tdl-b
    waveform: {prototype: hermite}
    channel:
      profile: tdl-b
      delay_spread_ns: 400
      max_doppler: [0.5, 2]
      fractional_delays: true
      sinusoids: 20
      timing_offset: [-1, 1]
      carrier_offset_hz: [-1500, 1500]
    pilot_share: 0.12
    domain: time
  - name: otfs
    waveform: {type: otfs}
    channel: {paths: [2, 5], fractional_delays: true}
    pilot_share: 0.1
    domain: time
  - name: phydyas-short
    waveform: {prototype: phydyas, symbols: 4}
    channel: {paths: [1, 5], fractional_delays: true, timing_offset: [-2, 2]}
    pilot_share: 0.14
    domain: time
  - name: hermite-tdl-c-weak-pilot
    waveform: {prototype: hermite}
    channel: {profile: tdl-c, fractional_delays: true, sinusoids: 20}
    pilot_share: 0.09
    domain: time
  - name: afdm-fading
    waveform: {type: afdm, size: 256}
    channel: {profile: tdl-e, max_doppler: 1, fractional_delays: true, sinusoids: 10}
    pilot_share: 0.16
    domain: time
  - name: hermite-narrow
    waveform: {prototype: hermite, chirp_size: 160}
    channel: {paths: [2, 4], max_delay: 12, fractional_delays: true}
    pilot_share: 0.1
    domain: time
  - name: hermite-clusters
    waveform: {prototype: hermite}
    channel: {profile: etu, fractional_delays: true, carrier_offset_hz: [-3000, 3000]}
    pilot_share: 0.1
    domain: time
  - name: afdm-tdl-c
    waveform: {type: afdm}
    channel: {profile: tdl-c, max_doppler: 1, fractional_delays: true, sinusoids: 20}
    pilot_share: 0.16
    domain: time
