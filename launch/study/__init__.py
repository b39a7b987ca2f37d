"""Many runs: sweeps, comparisons and the paper's study."""
