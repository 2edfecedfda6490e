"""Logs of who got which action when, and what was seen."""
