"""The forward and backward sweeps, the flow, and what a finished loop leaves. Knows nothing of marking or files."""
