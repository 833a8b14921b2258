"""A[t] = sum_j c[t, j] f[j], on the time-varying model's kernels (section 3.3 of the paper)."""
