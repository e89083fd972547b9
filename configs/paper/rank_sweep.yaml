# The paper's data is Gisette, 6,000 × 5,000. Pass it with --data; rows and features size the stand-in.
title: SigmaSVD over p, with N = 0.5n
kind: rank_sweep
data: gisette
rows: 960
features: 800
paper_features: 5000
coarse_dim: 0.5
ranks: [25, 100, 250, 350, 450, 1000]
seconds: 2
