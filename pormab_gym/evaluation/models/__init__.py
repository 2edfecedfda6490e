"""Trained models as agents: `model_agent`, and the code that runs and audits their wrappers."""
