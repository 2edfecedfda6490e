"""One network for all arms."""
