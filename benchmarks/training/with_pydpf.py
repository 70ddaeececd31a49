"""One case in pydpf. Arguments: its name, the number of steps to time and PyTorch's number of threads."""

import math
import sys

import pydpf
import torch

from benchmarks.training import cases


def normal_log_density(value, mean, log_scale):
    return (-0.5 * ((value - mean) * torch.exp(-log_scale)) ** 2 - log_scale - math.log(2 * math.pi) / 2).squeeze(-1)


class Part(pydpf.Module):
    def __init__(self, values):
        super().__init__()
        self.p = values


class Initial(Part):
    def sample(self, batch_size, n_particles, **data):
        return torch.randn(batch_size, n_particles, 1)


class Transition(Part):
    def sample(self, prev_state, **data):
        return self.p["rho"] * prev_state + torch.exp(self.p["log_sigma"]) * torch.randn_like(prev_state)

    def log_density(self, prev_state, state, **data):
        return normal_log_density(state, self.p["rho"] * prev_state, self.p["log_sigma"])


class Observation(Part):
    def fitness(self, state, observation, t, **data):
        if t == 0:  # pydpf observes the initial state, and this model does not
            return torch.zeros(state.shape[:2])
        return normal_log_density(observation[:, None], 0.0, self.p["log_beta"] + state / 2)


class Network(Part):
    """pydpf asks for a draw and then for its density. One pass through the network serves both."""

    def sample(self, prev_state, observation, **data):
        p, inputs = self.p, torch.cat([prev_state, observation[:, None].expand_as(prev_state)], -1)
        shift, log_scale = (torch.tanh(inputs @ p["w_in"] + p["b_in"]) @ p["w_out"] + p["b_out"]).split(1, -1)
        self.law = mean, log_scale = p["rho"] * prev_state + shift, p["log_sigma"] + log_scale
        return mean + torch.exp(log_scale) * torch.randn_like(mean)

    def log_density(self, state, **data):
        return normal_log_density(state, *self.law)


def particle_filter(case, values):
    """All resample systematically at each step, but for transport, which has pydpf's defaults."""
    model = pydpf.FilteringModel(
        prior_model=Initial(values),
        dynamic_model=Transition(values),
        observation_model=Observation(values),
        proposal_model=Network(values) if case.has_network else None,
    )
    if case.resampling == "plain":
        return pydpf.ParticleFilter(pydpf.SystematicResampler(torch.default_generator), model)
    if case.resampling == "soft":
        return pydpf.SoftDPF(model, cases.ALPHA)
    if case.resampling == "transport":
        return pydpf.OptimalTransportDPF(model, cases.EPSILON)
    return pydpf.StopGradientDPF(model)


def main(name: str, repeats: str, threads: str) -> None:
    torch.set_num_threads(int(threads))
    torch.manual_seed(0)
    case = cases.CASES[name]
    first = {name: torch.tensor(value) for name, value in cases.first_values(case).items()}
    values = torch.nn.ParameterDict({name: value.clone() for name, value in first.items()})
    filter, optimiser = particle_filter(case, values), torch.optim.Adam(values.values(), cases.LEARNING_RATE)
    batch = torch.cat([torch.zeros(1, cases.SERIES), torch.tensor(cases.minibatch()).T])[..., None]

    def step():
        values.load_state_dict(first)
        optimiser.zero_grad()
        filter.update()
        loss = -filter(case.particles, cases.STEPS, pydpf.LogLikelihoodFactors(), batch)[1:].mean()
        loss.backward()
        optimiser.step()
        return [loss.item(), *(values[name].grad.item() for name in cases.MODEL)]

    cases.report(step, int(repeats))


if __name__ == "__main__":
    main(*sys.argv[1:])
