# The paper's data is CovType, 581,012 × 54. Pass it with --data; rows and features size the stand-in.
title: Squared-hinge SVM
problem: svm
data: covtype
rows: 58101
features: 54
regularization: 0.01
methods: [gd, agd, adam, newsamp, sigma, sigmasvd]
coarse_dim: 0.5
rank: 10
sample_share: 0.3
seconds: 2
