# The paper's data is Leukemia, 38 × 7,129. Pass it with --data; rows and features size the stand-in.
title: Logistic regression
problem: logistic
data: leukemia
rows: 38
features: 7129
regularization: 1.0e-06
methods: [gd, agd, newsamp, sigma, sigmasvd]
coarse_dim: 0.1
rank: 150
sample_share: 0.7
seconds: 3
