"""The manual's tables and numbers, from the code, the baselines and the recorded measurements."""
