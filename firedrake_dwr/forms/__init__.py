"""What users write, and its checks: time, problems, flows and goals. Knows nothing of kernels."""
