# KF-ASP as published by Haubner, Brendel and Kellermann, with no other stage.
# Without a bank this is their baseline Kalman filter.
version: 1
method: published
block: 512                  # R
tail_ms: null               # one block: L = R
transition: 0.9999          # A
weight_smoothing: 0.9       # lambda_W
noise_smoothing: 0.5        # lambda_N
uncertainty: 0.01           # P0 of the baseline
uncertainty_with_bank: 0.1  # P0 of KF-ASP
weight_power: 0.035         # Psi_W at the start, which the paper leaves open: see docs/paper.md
neighbours: 80              # K_tau
distance: kalman            # d_kf; euclidean is d_euc
projection: soft            # "Comb."; hard is "Proj."
prior_scale: 5              # beta_pr
