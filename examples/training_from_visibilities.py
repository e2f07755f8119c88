"""Process noises are learned from visibilities, through the measurement equation.

The stations' clocks and TEC take random walks. The filter starts with one variance 100 times too large and the other
100 times too small. The likelihood of the visibilities, with no true value, brings both back.
"""

import matplotlib.pyplot as plt
import torch

from torchkf.radio import CalibrationFilter
from torchkf.radio.learned import SimulatedVisibilities

truth = {"clock": 1e-22, "tec": 1e-6}  # s^2 and TECU^2, gained in a second
scenario = {"stations": 10, "channels": 16, "correlations": 1, "sources": 1, "steps": 20, "effects": "clock,tec"}
data = SimulatedVisibilities(scenario | {"snr": 30}, random_walks=truth, batch_size=2)
visibilities = next(iter(data.train_dataloader()))[:4]  # data, weight, uvw and time

start = {"clock": 100 * truth["clock"], "tec": truth["tec"] / 100}
kf = CalibrationFilter(
    data.observation, data.sky, "clock,tec", learnable=True, dynamics="random-walk", process_noise=start
)
lock = kf.lock(*visibilities)  # the decisions, made once and without gradient
optimiser = torch.optim.Rprop(kf.dynamics.log_level.values(), lr=0.5)
history = []
for _ in range(20):
    history.append([kf.process_noise[name][0].item() / level for name, level in truth.items()])
    optimiser.zero_grad()
    (-kf(*visibilities, lock=lock).log_likelihood.sum()).backward()
    optimiser.step()

for name, first, last in zip(truth, history[0], history[-1], strict=True):
    print(f"{name}: from {first:g} to {last:.2f} times the true variance")

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.semilogy(history, "o-", label=["clock", "TEC"])
axes.axhline(1, color="k", linestyle="--")
axes.set(xlabel="optimiser step", ylabel="process noise over its true value", xticks=range(0, 21, 5))
axes.legend()
figure.savefig("training_from_visibilities.png", dpi=120)
