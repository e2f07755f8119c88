"""A hybrid filter learns the force that its model leaves out.

A particle is pulled towards the bottom of a periodic well, but the filter is told only that it wanders. A small
network on the transition learns the pull from the noisy positions alone, by likelihood.
"""

import matplotlib.pyplot as plt
import torch
from lightning.pytorch import Trainer

import torchkf
from torchkf.learn import FilterModule, SimulatedData
from torchkf.models.learnable import CorrectionNetwork, LearnableDiagonalNoise, Residual

torch.manual_seed(0)
prior = torchkf.Gaussian(torch.zeros(1), 2.0)
truth = torchkf.StateSpaceModel(lambda x: x - 0.5 * torch.sin(x), 1.0, 0.05, 0.2)
data = SimulatedData(truth, prior, observations=1, steps=6, sequences=(2560, 256, 256), batch_size=256)

network = CorrectionNetwork(1, 1, hidden=[16])
model = torchkf.StateSpaceModel(Residual(1.0, network), 1.0, LearnableDiagonalNoise(torch.tensor([0.3])), 0.2)
module = FilterModule(torchkf.ExtendedKalmanFilter(model, compiled=False), learning_rate=0.05)

quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
trainer = Trainer(max_epochs=8, accelerator="cpu", **quiet)
(before,) = trainer.test(module, data, verbose=False)
trainer.fit(module, data)
(after,) = trainer.test(module, data, verbose=False)
for name, scores in (("untrained", before), ("trained", after)):
    print(f"{name}: error {scores['test/mse_db']:.2f} dB, 95 % intervals cover {scores['test/coverage']:.1%}")

x = torch.linspace(-3, 3, 200)
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.plot(x, -0.5 * torch.sin(x), "k--", label="true pull")
axes.plot(x, network(x[:, None]).detach(), label="learned from noisy positions")
axes.set(xlabel="position", ylabel="change in one step")
axes.legend()
figure.savefig("hybrid_filter.png", dpi=120)
