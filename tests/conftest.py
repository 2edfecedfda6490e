from hypothesis import HealthCheck, settings

# Seeded and quick. The first example may compile kernels, so there is no deadline.
settings.register_profile(
    "suite",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("suite")
# For a deeper search by hand: pytest --hypothesis-profile=deep
settings.register_profile(
    "deep", settings.get_profile("suite"), derandomize=False, max_examples=1500
)
