"""The methods behind the planners: what they compute in advance, and what they do in each step.

Most planners give each arm's actions a value in which later spending has a price, and hand those
values to `allocation.allocator.allocate`. Nothing here is part of the bound's proof.
"""
