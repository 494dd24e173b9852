"""What results are made of: metrics, sweeps, intervals and errors."""
