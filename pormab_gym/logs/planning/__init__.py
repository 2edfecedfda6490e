"""Today's actions for the units of a log, with their gains."""
