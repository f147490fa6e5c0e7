"""What the scripts share: problems with independent checks, solvers, and timing."""
