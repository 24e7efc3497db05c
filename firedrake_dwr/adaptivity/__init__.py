"""The algorithm: estimate, judge, mark, refine. Knows no particular PDE, and nothing of files or signals."""
