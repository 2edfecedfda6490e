"""Compiled code: the kernel decorators and their cache, vector intrinsics, and threads."""
