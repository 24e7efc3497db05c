"""The adaptive loop, estimators and marking. Knows no particular PDE."""
