"""Whether "Converged" can be believed: `make trust`."""
