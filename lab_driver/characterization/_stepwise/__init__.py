"""The published stepwise procedure, and its baselines."""
