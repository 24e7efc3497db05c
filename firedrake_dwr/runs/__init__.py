"""`solve` and `forward`: their arguments, and the signals, files and messages around the adaptive loop."""
