"""The built-in agents, one a file. Get them by name from `pormab_gym.make_agent`."""
