"""The loop: solve, estimate, check, judge, refine. Knows no particular PDE, and nothing of files or signals."""
