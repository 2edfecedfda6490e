"""Training and scoring with a GPU, which is imitated on the CPU."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common import base_class
from torch.overrides import TorchFunctionMode

import pormab_gym as pg
from pormab_agents.rl import PormabVecEnv, SharedPolicy, SharedPPO

GPU = torch.device("meta")
PROBLEM = pg.make_problem(arms=3, horizon=6)


def tensors_in(value):
    if isinstance(value, list | tuple):
        return [tensor for part in value for tensor in tensors_in(part)]
    return [value] if isinstance(value, torch.Tensor) else []


def on_gpu(tensor):
    return hasattr(tensor.untyped_storage(), "on_gpu")


class ImitatedGpu(TorchFunctionMode):
    """Tensors that are sent to `GPU` keep their numbers, and are marked.

    As on a real GPU, NumPy cannot read them, and they mix only with scalars and indices from the
    CPU. The `meta` device itself holds no numbers, so it could not take a step of an env.
    """

    def __torch_function__(self, function, types, arguments=(), named=None):
        name, named = function.__name__, dict(named or {})
        inputs = tensors_in([*arguments, *named.values()])
        if name in ("__getitem__", "__setitem__", "copy_", "__set__"):
            inputs = inputs[:1]
        marked = any(map(on_gpu, inputs))
        if function == torch.Tensor.device.__get__ and marked:
            return GPU
        if name in ("numpy", "__array__") and marked:
            raise TypeError("NumPy cannot read a tensor on the GPU")
        mixed = marked and any(tensor.ndim and not on_gpu(tensor) for tensor in inputs)
        if mixed and name != "_has_compatible_shallow_copy_type":
            raise RuntimeError(f"{name} was given tensors on two devices")
        device = "cpu" if name == "cpu" else named.get("device")
        if device is not None and name != "cpu":
            named["device"] = "cpu"
        elif name == "to" and isinstance(arguments[1], str | torch.device):
            device, arguments = arguments[1], (arguments[0], "cpu", *arguments[2:])
        output = function(*arguments, **named)
        if device is not None and isinstance(output, torch.Tensor):
            moved = marked != (torch.device(device) == GPU)
            output, marked = output.clone() if moved else output, marked != moved
        for tensor in tensors_in(output) if marked else ():
            tensor.untyped_storage().on_gpu = True
        return output


@pytest.fixture
def _gpu_by_default(monkeypatch):
    """Stable-Baselines3's `device="auto"` picks the GPU."""
    monkeypatch.setattr(
        base_class, "get_device", lambda device: GPU if device == "auto" else torch.device(device)
    )


@pytest.mark.slow
@pytest.mark.usefixtures("_gpu_by_default")
@pytest.mark.filterwarnings("ignore:You are trying to run .* on the GPU")
@pytest.mark.parametrize(
    ("algorithm", "observation", "identity"),
    [(SharedPPO, "arm-beliefs", 0), (SharedPPO, "arm-signals", 2), (PPO, "arm-beliefs", 0)],
)
def test_the_shared_policy_learns_on_a_gpu_what_it_learns_on_the_cpu(
    algorithm, observation, identity
):
    def trained(device):
        envs = PormabVecEnv(PROBLEM, 2, observation=observation, action="scores", arm_rewards=True)
        settings = {"n_steps": 4, "batch_size": 8, "policy_kwargs": {"identity": identity}}
        model = algorithm(SharedPolicy, envs, seed=0, device=device, **settings).learn(24)
        assert on_gpu(model.policy.network.head.weight) == (device == "auto")
        result = pg.evaluate(PROBLEM, pg.model_agent(model), 2, reduce_variance=False)
        return model.policy.network.head.weight.tolist(), result.returns.tolist()

    with ImitatedGpu():
        weights, returns = trained("auto")
    expected_weights, expected_returns = trained("cpu")
    np.testing.assert_allclose(weights, expected_weights, atol=1e-5)
    assert returns == pytest.approx(expected_returns)


@pytest.mark.slow
@pytest.mark.usefixtures("_gpu_by_default")
@pytest.mark.parametrize(
    ("name", "settings"),
    [("shared-ppo", {}), ("lagrangian-dqn", {}), ("ppo", {"n_envs": 2, "batch_size": 16})],
)
def test_a_built_in_learner_and_its_checkpoint_stay_on_the_cpu(name, settings, tmp_path):
    with ImitatedGpu():
        pg.make_agent(name, PROBLEM, steps=32, rounds=1, out=tmp_path, **settings)
        agent = pg.make_agent(name, PROBLEM, checkpoint=tmp_path)
    assert not any(map(on_gpu, agent.model.policy.parameters()))


def test_a_function_may_return_its_actions_on_the_gpu():
    def rests(observations):
        return torch.zeros((len(observations), 3), dtype=torch.int64, device=GPU)

    agent = pg.model_agent(rests, gym.make("PORMAB-v0", problem=PROBLEM))
    with ImitatedGpu():
        result = pg.evaluate(PROBLEM, agent, 2, reduce_variance=False)
    assert result.mean == pg.evaluate(PROBLEM, "passive", 2, reduce_variance=False).mean
