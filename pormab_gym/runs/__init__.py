"""Many agents on many scenarios: cells, workers, the store and result files."""
