"""Finding ns-3, and turning a scenario into a program and its arguments."""
