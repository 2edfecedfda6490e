"""A released ID never changes. If one of these fails, add a new version beside the old."""

import hashlib

import gymnasium as gym
import numpy as np
import pytest

import pormab_gym as pg

PINNED = {
    "PORMAB-v0": ("de15b53b8e3f", "3615da1f3aae", "1a16a46705d9"),
    "PORMAB-Outreach-v0": ("de15b53b8e3f", "3615da1f3aae", "1a16a46705d9"),
    "PORMAB-MaternalHealth-v0": ("39ac784f9978", "6ade0586f518", "854c2400f9bb"),
    "PORMAB-Adherence-v0": ("323c4d37fd38", "cb6fd05ea046", "d18fd88ca439"),
    "PORMAB-Channels-v0": ("61d0adafe056", "99b6c2c5d068", "7ccbb5382dd0"),
    "PORMAB-Machines-v0": ("9ba3f7f141a0", "01e6e8fea9ec", "0c70d037ceb7"),
    "PORMAB-Bridges-v0": ("7b04a2d2431c", "5b986e5eaa21", "7cbc938454cf"),
    "PORMAB-Recommendation-v0": ("2ec44aac4116", "f0a23bd89503", "79544731f12d"),
    "PORMAB-NonIndexable-v0": ("2f432dffedf1", "95ca415128b0", "f74e600458f6"),
    "PORMAB-Cycling-v0": ("21135a25ab91", "b37b03251cf6", "2f35c7e6cead"),
    "PORMAB-Random-v0": ("d02e26b50726", "448144e53a2c", "7578dcd37e9b"),
    "PORMAB-Roads-v0": ("981cc1eb3267", "7166cfb4f182", "085a6f8d076e"),
    "PORMAB-Fatigue-v0": ("8f9a3d605e0b", "f0169cbf2acb", "b7204fcb21bc"),
    "PORMAB-Buildings-v0": ("6e698e184ff1", "4fcb7ee2623a", "cd6d4bb0ef61"),
    "PORMAB-UnknownPatients-v0": ("5114b0f1cae8", "6fd9537472b2", "4e0e216708d6"),
    "PORMAB-UnknownChannels-v0": ("68409d75a91a", "45e4aeec300d", "f3e7d42a7f4d"),
}


def digests(env_id):
    """Of the problem at two sizes, and of a seeded trajectory in which actions are cut down."""
    env = gym.make(env_id)
    digest = hashlib.sha256(env.reset(seed=2024)[0].astype("<i8").tobytes())
    for step in range(min(40, env.unwrapped.problem.horizon)):
        observation, reward, *_ = env.step(
            (np.arange(len(env.action_space)) + step) % env.action_space.nvec
        )
        digest.update(observation.astype("<i8").tobytes() + f"{reward:.9f}".encode())
    large = pg.make_problem(env_id, arms=1000, instance_seed=1, noise=0.25)
    return env.unwrapped.problem.fingerprint[:12], large.fingerprint[:12], digest.hexdigest()[:12]


@pytest.mark.filterwarnings("ignore:instance_seed has no effect")
@pytest.mark.parametrize("env_id", [name for name in gym.registry if name.startswith("PORMAB")])
def test_an_id_keeps_its_problem_and_its_trajectory(env_id):
    assert digests(env_id) == PINNED[env_id]
