"""Helpers that know nothing of bandits: errors, warnings, progress, timing and safe text."""
