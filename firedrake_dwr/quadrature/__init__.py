"""Where data switches or is narrow, found from its expression, and rules that integrate it. Knows no kernels."""
