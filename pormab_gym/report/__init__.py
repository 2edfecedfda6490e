"""Leaderboards: running them, ranking their runs, and showing the rankings as tables and charts."""
