"""The solvers. This folder holds what its subfolders share: horizons, prices, limits and caches."""
