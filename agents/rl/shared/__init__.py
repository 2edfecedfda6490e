"""The parts of `shared-ppo`, which uses one network for all arms. `algorithm` has the method."""
