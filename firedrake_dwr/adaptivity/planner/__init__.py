"""The default marking: the cheapest grid and degrees that should meet the tolerance. Knows nothing of solving."""
