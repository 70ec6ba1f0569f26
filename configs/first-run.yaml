# The detector and the test that every training starts from. Configs and flags change them.
detector:
  strong_edges: 16
  split_damping: true
  frame_adaptive: true
  residual_adaptive: true
evaluation:
  snr_db: [12, 15, 18]
  frames: 256
  tuning_frames: 256
  importance_sampling: auto
  baselines: [gabp_tuned, gabp, lmmse, mf_bound]
