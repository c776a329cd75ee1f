"""A network that dispatches three generators. Its outputs always meet demand and capacity."""

import matplotlib.pyplot as plt
import torch

import gpuproj

torch.manual_seed(0)
capacities, prices = torch.tensor([1.0, 0.8, 0.6]), torch.tensor([1.0, 1.5, 2.2])
balance = gpuproj.torch.Projection(gpuproj.Polyhedron([[1, 1, 1]], 1, 1, 0, capacities))
network = torch.nn.Sequential(torch.nn.Linear(1, 32), torch.nn.Tanh(), torch.nn.Linear(32, 3))


def dispatch(demand: torch.Tensor) -> torch.Tensor:
    return balance(0.1 * network(demand), row_lower=demand, row_upper=demand)


optimizer = torch.optim.Adam(network.parameters(), 0.01)
for _ in range(300):
    output = dispatch(0.1 + 2.2 * torch.rand(64, 1))
    cost = (prices * output + output**2).sum(dim=1).mean()
    optimizer.zero_grad()
    cost.backward()
    optimizer.step()

demand = torch.linspace(0.1, 2.3, 100)[:, None]
output = dispatch(demand).detach()
print(f"largest imbalance: {(output.sum(dim=1, keepdim=True) - demand).abs().max():.1e}")

plt.stackplot(demand[:, 0].numpy(), output.T.numpy(), labels=["cheap", "middling", "dear"])
plt.gca().set(xlabel="demand", ylabel="output")
plt.legend(loc="upper left")
plt.savefig("constrained_network.png")
plt.close()
