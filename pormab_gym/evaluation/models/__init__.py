"""Trained models as agents: `model_agent`, and what runs and audits their wrappers."""
