"""A day of VLBI

Five radio telescopes observe quasars for a day, and the differences in arrival time give the Earth's orientation.
One station's clock jumps at noon, and one delay in a hundred is wrong. The smoother finds both by itself. The real-time
filter, which sees only the past, needs some hours to tell the pole from nutation. The data are simulated.
"""

import matplotlib.pyplot as plt

from torchkf import vlbi

table = vlbi.read_eop()  # the a-priori Earth orientation, from astropy-iers-data
truth = vlbi.simulate_session(
    stations=5, scan_seconds=400, eop=table, clock_breaks=[(2, 18.0, 1.5)], outlier_fraction=0.01, seed=1
)

# The simulated positions are exact. With real data, give apriori= a folder of catalogues.
solution = vlbi.solve_session(truth.session, eop=table, position_sigma=1.0)
live = vlbi.RealTimeFilter(eop=table, position_sigma=1.0).update(truth.session)

print(f"{solution.used.sum()} of {len(solution.used)} delays fit to {solution.wrms_ps:.0f} ps")
print(f"{(truth.outliers & ~solution.used).sum()} of {truth.outliers.sum()} outliers were found")
for event in solution.clock_breaks:
    print(f"{event.station}'s clock jumped by {event.size_ns:.2f} ns at {24 * (event.mjd % 1):.1f} h UTC")
day = solution.session_eop
print(f"UT1-UTC at MJD {day.mjd:.2f}: {day.total[2]:.4f} ± {day.sigma[2]:.4f} ms")

figure, panels = plt.subplots(3, sharex=True, figsize=(7, 6), layout="constrained")
hours = 24 * (solution.eop.mjd - solution.eop.mjd[0])
for column, (label, scale) in enumerate([("x pole (mas)", 1), ("y pole (mas)", 1), ("UT1 (µs)", 1000)]):
    axes, value, sigma = panels[column], scale * solution.eop.offset[:, column], scale * solution.eop.sigma[:, column]
    axes.fill_between(hours, value - sigma, value + sigma, alpha=0.2, linewidth=0)
    axes.plot(hours, value, label="smoothed, with its sigma")
    axes.plot(hours, scale * live.offset[:, column], linewidth=0.8, label="real time")
    axes.plot(hours, scale * truth.eop.offset[:, column], "k:", label="truth")
    axes.set(ylabel=label, ylim=(value.mean() - 8 * sigma.mean(), value.mean() + 8 * sigma.mean()))
panels[0].set_title("Earth orientation minus the a priori")
panels[-1].set_xlabel("hours from the first scan")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
figure.savefig("vlbi_day.png", dpi=100)
