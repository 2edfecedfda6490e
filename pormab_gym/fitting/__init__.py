"""From a log to fitted arms, and to today's plan."""
