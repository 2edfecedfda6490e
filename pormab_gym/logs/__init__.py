"""From a log to a plan: reading the log, fitting arms to it, and planning for today."""
