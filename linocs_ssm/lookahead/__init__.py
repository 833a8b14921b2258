"""What all model families share: weights, the optimiser, held-out blocks and the estimator protocol."""
