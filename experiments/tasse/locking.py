"""How soon the paper's filter locks on to LOFAR's clocks from the bare prior, over several seeds."""

from dataclasses import dataclass, replace

from experiments.common import markdown_table, settings
from experiments.tasse.tracks import PaperSettings, paper_track
from torchkf.radio import Clock, Scenario, TecScreen, simulate


@dataclass
class Settings:
    """Each of ``representations`` takes the place of the one in ``paper``."""

    steps: int
    first_seed: int
    runs: int
    representations: list[str]
    paper: PaperSettings


def main() -> None:
    options, rows = settings(Settings, __file__), []
    for representation in options.representations:
        steps = []
        for seed in range(options.first_seed, options.first_seed + options.runs):
            scenario = Scenario(steps=options.steps, seed=seed, correlations=2)
            simulation = simulate(scenario)
            terms = [Clock(sigma=scenario.clock_sigma), TecScreen(sigma=scenario.screen_sigma)]
            track = paper_track(simulation, terms, replace(options.paper, representation=representation))
            steps.append(track.steps_to_lock(simulation))
        locked = sorted(count for count in steps if count <= options.steps)
        rows.append([representation, f"{len(locked)} of {options.runs}", ", ".join(map(str, locked))])
    print(markdown_table(["representation", f"locked within {options.steps} steps", "after so many steps"], rows))


if __name__ == "__main__":
    main()
