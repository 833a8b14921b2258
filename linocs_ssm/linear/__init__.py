"""Time-invariant dynamics, x[t] = A x[t-1] + B u[t] + b (section 3.1 of the paper)."""
