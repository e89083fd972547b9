# The momentum variant, on a smaller network. The sizes are the paper's 1,400 and 2,800 as shares of its parameters.
title: The MNIST autoencoder
kind: autoencoder
coarse_dims: [0.0005, 0.001]
step_sizes: [0.02, 0.01]
iterations: 300
seconds: 3600
