"""The one noise model, and its filters: gaps, likelihoods, predictions, intervals and samples."""
