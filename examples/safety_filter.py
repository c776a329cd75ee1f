"""A robot learns to reach a goal past a round obstacle, through a safety filter.

The filter takes the nearest velocity u that approaches the obstacle no faster than its clearance:
normal(position) @ u <= clearance(position). So each robot has a matrix of its own, and the gradient
runs through that matrix back to the earlier steps.
"""

import matplotlib.pyplot as plt
import torch

import gpuproj

torch.manual_seed(0)
RADIUS, STEP, GOAL = 1.0, 0.25, torch.tensor([2.5, 0.0])
safety = gpuproj.torch.Projection(gpuproj.Polyhedron([[1, 1]], lower=-1, upper=1))
policy = torch.nn.Sequential(torch.nn.Linear(2, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2))


@torch.compile(fullgraph=True)
def advance(position: torch.Tensor) -> torch.Tensor:
    distance = position.norm(dim=1, keepdim=True)
    towards_obstacle = (-position / distance)[:, None, :]
    wish = 0.3 * (GOAL - position) + policy(position)
    return position + STEP * safety(wish, A=towards_obstacle, row_upper=distance - RADIUS)


def drive(count: int) -> torch.Tensor:
    path = [(torch.tensor([-2.5, 0.0]) + 0.4 * torch.randn(count, 2).clamp(-2, 2)).requires_grad_()]
    for _ in range(24):
        path.append(advance(path[-1]))
    return torch.stack(path)


optimizer, misses = torch.optim.Adam(policy.parameters(), 0.02), []
for _ in range(40):
    miss = (drive(32)[-1] - GOAL).norm(dim=1).mean()
    optimizer.zero_grad()
    miss.backward()
    optimizer.step()
    misses.append(miss.item())

paths = drive(32).detach()
print(f"distance from the goal: {misses[0]:.2f} at first, {misses[-1]:.2f} after training")
print(f"least clearance: {paths.norm(dim=2).min() - RADIUS:.3f}")

plt.plot(*paths.permute(2, 0, 1), linewidth=0.7)
plt.gca().add_patch(plt.Circle((0, 0), RADIUS, color="grey"))
plt.gca().set_aspect("equal")
plt.savefig("safety_filter.png")
plt.close()
