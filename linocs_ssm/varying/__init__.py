"""x[t+1] = A[t] x[t] + b[t], with operators that are smooth or sparse (section 3.4 of the paper)."""
