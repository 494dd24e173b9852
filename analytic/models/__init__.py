"""The interface and the registry of models, and one module or folder per model."""
