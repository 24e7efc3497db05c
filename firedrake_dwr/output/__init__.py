"""The result, tables, ParaView files, plots and checkpoints. Knows nothing of solving."""
