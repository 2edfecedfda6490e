"""Running many agents on many scenarios in worker processes, and keeping the results."""
