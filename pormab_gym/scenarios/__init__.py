"""One problem family a file, and the suites."""
